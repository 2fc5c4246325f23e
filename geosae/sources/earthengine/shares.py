"""The server's means under the names that the same statistics of pixels would have."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from geosae.sources.orders import Order
from geosae.sources.transfer.store import Stored, derived


def covariates_of(
    order: Order, means: Stored, stats: Sequence[str] | None, classes: Any, bands: Mapping[str, str]
) -> Stored:
    """A table of `subarea` and covariates. `classes` lists codes, or names groups of them."""

    def write(target: Path) -> None:
        table = pd.read_parquet(means.path).set_index("subarea")
        if order.entry.classes:
            columns = _of_classes(table, stats or ["share"], classes)
        elif list(bands) == list(order.bands[:1]):
            columns = {"mean": table[order.bands[0]]}
        else:
            columns = {f"{name}_mean": table[band] for name, band in bands.items()}
        pd.DataFrame(columns).reset_index().to_parquet(target)

    groups = list(classes.items()) if isinstance(classes, dict) else classes
    return derived(order.name, [means], (stats, groups, list(bands.items())), ".parquet", write)


def _of_classes(table: pd.DataFrame, stats: Sequence[str], classes: Any) -> dict[str, pd.Series]:
    by_code = table.rename(columns=lambda column: column.removeprefix("class_"))
    groups = classes if isinstance(classes, dict) else {code: [code] for code in classes}
    codes = {str(name): list(map(str, group)) for name, group in groups.items()}
    shares = pd.DataFrame(
        {name: by_code.filter(group).sum(axis=1) for name, group in codes.items()}
    )
    seen = table.notna().any(axis=1)
    columns: dict[str, pd.Series] = {}
    for stat in stats:
        if stat == "share":
            columns |= {f"share_{name}": shares[name].where(seen) for name in shares}
        else:
            # Classes outside every group can be the largest too. The last wins a tie.
            rest = by_code.drop(columns=list(chain(*codes.values())), errors="ignore")
            rivals = pd.concat([rest.fillna(0), shares], axis=1)
            columns["majority"] = rivals.iloc[:, ::-1].idxmax(axis=1).where(seen)
    return columns
