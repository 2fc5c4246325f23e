"""Each subarea's means or class shares, computed by Earth Engine for layers too fine to fetch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosae.errors import SourceError
from geosae.geometry.projection import WGS84, project
from geosae.runtime.cache import digest
from geosae.sources.earthengine.images import geometry, holdings, layer_image, recipe
from geosae.sources.earthengine.session import TooMuchError, ask
from geosae.sources.extent import Extent
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.transfer.batches import fetch_each
from geosae.sources.transfer.store import Facts, Stored, derived, fetched

_SUBAREAS_PER_REQUEST = 500
_METRES_PER_DEGREE = 111_319.490793
_DECIMALS = 7  # A centimetre, in degrees.


@dataclass(frozen=True)
class _Job:
    order: Order
    extent: Extent
    metres: float

    @property
    def codes(self) -> list[int]:
        """The classes; none for a continuous layer."""
        return sorted({code for group in self.order.entry.classes.values() for code in group})

    @property
    def columns(self) -> list[str]:
        return [f"class_{code}" for code in self.codes] or list(self.order.bands)


def fetch_means(
    order: Order, extent: Extent, subareas: gpd.GeoDataFrame
) -> dict[Period | None, Stored]:
    """A table with a row for each subarea, and a column for each band or `class_CODE`."""
    held = holdings(order, extent)
    metres = abs(held.transform.a) * (_METRES_PER_DEGREE if held.crs.is_geographic else 1)
    job = _Job(order, extent, metres)
    shapes = _in_degrees(subareas)
    starts = range(0, len(shapes), _SUBAREAS_PER_REQUEST)
    batches = [shapes[start : start + _SUBAREAS_PER_REQUEST] for start in starts]
    parts = fetch_each(_batch, job, batches, f"Averaging {order.name}")
    ids = subareas["subarea"].tolist()

    def join(target: Path) -> Facts:
        table = pd.concat([pd.read_parquet(part.path) for part in parts], ignore_index=True)
        table.assign(subarea=ids).to_parquet(target)
        return {"has_values": bool(table.notna().to_numpy().any())}

    joined = derived(order.name, parts, ids, ".parquet", join)
    order.report_gaps([] if joined.facts["has_values"] else order.periods)
    return {order.periods[0]: joined}


def _in_degrees(subareas: gpd.GeoDataFrame) -> np.ndarray:
    shapes = project(subareas.geometry, WGS84).to_numpy().copy()
    west, _, east, _ = shapely.bounds(shapes).T
    # A shape across the antimeridian goes on past 180°, or it would circle the globe.
    across = east - west > 180
    shapes[across] = shapely.transform(shapes[across], lambda xy: xy + [360, 0] * (xy[:, :1] < 0))
    return shapely.transform(shapes, lambda xy: xy.round(_DECIMALS))


def _batch(job: _Job, shapes: np.ndarray) -> Stored:
    (period,) = job.order.periods

    def fetch(target: Path) -> Facts:
        rows = pd.DataFrame(_means(job, shapes)).reindex(columns=job.columns)
        rows.astype(float).to_parquet(target)
        return {"provisional": bool(period and period.recent)}

    key = (recipe(job.order, job.extent), period, job.columns, digest(*shapely.to_wkb(shapes)))
    return fetched(job.order.name, job.order.describe(period), key, ".parquet", fetch)


def _means(job: _Job, shapes: np.ndarray) -> list[dict[str, Any]]:
    """The row of each shape. A refused batch is asked for in halves, and never more coarsely."""
    try:
        rows = ask(lambda ee: _all_pages(ee, _expression(ee, job, shapes)))
    except TooMuchError as error:
        if len(shapes) == 1:
            raise SourceError(f"{error} That was for a single subarea: use smaller ones.") from None
        return [row for half in np.array_split(shapes, 2) for row in _means(job, half)]
    by_number = {row["number"]: row for row in rows}
    if len(by_number) != len(shapes):
        raise SourceError(
            f"Earth Engine answered for {len(by_number)} of {len(shapes)} subareas. Run again."
        )
    return [by_number[number] for number in range(len(shapes))]


def _expression(ee: Any, job: _Job, shapes: np.ndarray) -> Any:
    image = layer_image(ee, job.order, job.extent, job.order.periods[0])
    if job.codes:
        image = ee.Image.cat([image.eq(code).rename([f"class_{code}"]) for code in job.codes])
    zones = [ee.Feature(geometry(ee, shape), {"number": n}) for n, shape in enumerate(shapes)]
    means = image.reduceRegions(
        collection=ee.FeatureCollection(zones),
        reducer=ee.Reducer.mean().forEach(job.columns),
        scale=job.metres,
        crs="EPSG:4326",
        tileScale=4,
    )
    return means.select(["number", *job.columns], None, False)


def _all_pages(ee: Any, table: Any) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    paging: dict[str, str] = {}
    while True:
        page = ee.data.computeFeatures({"expression": table, **paging})
        rows += [feature["properties"] for feature in page.get("features", [])]
        if page.get("nextPageToken") in (None, "", paging.get("pageToken")):
            return rows
        paging = {"pageToken": page["nextPageToken"]}
