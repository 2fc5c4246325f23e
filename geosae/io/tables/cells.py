"""Turning columns of text into numbers, where nothing is lost by it."""

from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geosae.io.values.numbers import Text, looks_like_codes, spell

_EVIDENCE_ROWS = 2000


def decimal_mark(columns: Iterable[Text], separator: str = "") -> str | None:
    """The mark that the table's unambiguous numbers agree on, for reading the likes of 1.234.

    >>> decimal_mark([pa.array(["1.234"]), pa.array(["0,5"])])
    ','
    """
    marks: set[str] = set()
    commas = False
    for column in columns:
        spelled = spell(column[:_EVIDENCE_ROWS])
        if len(spelled.marks) == 1:
            marks |= spelled.marks
        elif spelled.ambiguous:
            commas |= pc.any(pc.match_substring(spelled.text, ",")).as_py()
    if not marks and separator == "," and not commas:
        return "."
    return marks.pop() if len(marks) == 1 else None


def as_typed(text: Text, mark: str | None, *, is_id: bool = False) -> pd.Series:
    """Numbers if every cell is one. Codes such as 007, and ambiguous numbers, stay text.

    >>> as_typed(pa.array(["1,5", "NA"]), None).tolist(), as_typed(pa.array(["007"]), ".").tolist()
    ([1.5, nan], ['007'])
    """
    if text.null_count == len(text):
        return pd.Series(float("nan"), range(len(text)))
    spelled = spell(text)
    unclear = not spelled.marks or (spelled.ambiguous and mark is None)
    if unclear or spelled.text.null_count == len(text) or looks_like_codes(spelled.text):
        return as_text(text)
    numbers = spelled.numbers(mark if mark and mark in spelled.marks else max(spelled.marks))
    # As ids, 1.1 and 1.10 differ, and 1E2 is not 100.
    if is_id and not pa.types.is_integer(numbers.type) and not _whole(spelled.text):
        return as_text(text)
    return numbers.to_pandas()


def _whole(text: Text) -> bool:
    return pc.all(pc.match_substring_regex(text, r"^-?\d+(?:[.,]0+|(?:\.\d+)?e\+\d+)?$")).as_py()


def as_text(text: Text) -> pd.Series:
    """The cells as pandas text."""
    return pd.Series(pd.array(text, dtype=pd.StringDtype("pyarrow", na_value=float("nan"))))
