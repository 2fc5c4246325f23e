"""Points in the cache: Parquet files with a longitude, a latitude and the entry's columns."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from geosae.sources.extent import Extent
from geosae.sources.orders import Order
from geosae.sources.transfer.store import Facts, Stored, derived

LON, LAT = "longitude", "latitude"


def point_schema(numbers: Iterable[str], texts: Iterable[str], date: str | None) -> pa.Schema:
    """The columns and their types, which a file without rows has too."""
    fields = [(name, pa.float64()) for name in (LON, LAT, *numbers)]
    fields += [(name, pa.string()) for name in texts]
    return pa.schema(fields + ([(date, pa.timestamp("ms"))] if date else []))


def write_points(
    target: Path, chunks: Iterable[pd.DataFrame], schema: pa.Schema, extent: Extent
) -> None:
    """Write the rows that lie in the extent, one chunk at a time."""
    with pq.ParquetWriter(target, schema) as writer:
        for chunk in chunks:
            near = chunk[extent.holds(pd.to_numeric(chunk[LON]), pd.to_numeric(chunk[LAT]))]
            columns = [_typed(near[field.name], field.type) for field in schema]
            writer.write_table(pa.table(columns, schema=schema))


def joined_points(order: Order, parts: list[Stored], date: str | None) -> Stored:
    """All parts in one file, without the rows outside the order's dates."""
    (period,) = order.periods

    def join(target: Path) -> Facts:
        rows = 0
        keep = None
        if period and date:
            keep = [
                (date, ">=", pd.Timestamp(period.first)),
                (date, "<", pd.Timestamp(period.after)),
            ]
        with pq.ParquetWriter(target, pq.read_schema(parts[0].path)) as writer:
            for part in parts:
                table = pq.read_table(part.path, filters=keep)
                writer.write_table(table)
                rows += table.num_rows
        return {"rows": rows}

    return derived(order.name, parts, period, ".parquet", join)


def _typed(column: pd.Series, kind: Any) -> pa.Array:
    if kind == pa.float64():
        column = pd.to_numeric(column).astype(float)
    elif kind == pa.string():
        column = column.astype("string")
    else:
        column = pd.to_datetime(column, format="ISO8601")
    return pa.array(column, kind, from_pandas=True)
