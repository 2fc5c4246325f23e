"""The value labels of Stata and SPSS files. Columns keep their codes; labels ride in `attrs`."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

_KEY = "value_labels"


class _Shared(dict[str, dict[str, str]]):
    # pandas deep-copies attrs at every step, and a DHS file has thousands of labels.
    def __deepcopy__(self, memo: Any) -> Self:
        return self


def attach_labels(frame: pd.DataFrame, labels: Mapping[str, dict[str, str]]) -> None:
    """Store each column's labels, keyed by the code as text, on `frame`."""
    if kept := {name: codes for name, codes in labels.items() if codes and name in frame}:
        frame.attrs[_KEY] = _Shared(kept)
    else:
        frame.attrs.pop(_KEY, None)


def labels_in(frame: pd.DataFrame | pd.Series) -> Mapping[str, dict[str, str]]:
    """The labels of every labelled column."""
    return frame.attrs.get(_KEY, {})


def labels_of(values: pd.Series) -> dict[str, str]:
    """The labels of a column taken from a labelled table."""
    return labels_in(values).get(str(values.name), {})
