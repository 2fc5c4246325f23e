"""What the two routes to OpenStreetMap share, so that they give the same table."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import shapely

from geosae.geometry.projection import WGS84
from geosae.sources.extent import Extent
from geosae.sources.orders import Order
from geosae.sources.transfer.store import Facts, Stored, derived

_DIMENSIONS = {"points": (0, 2), "lines": (1,), "polygons": (2,)}


def selected(order: Order, extent: Extent, found: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The elements with the entry's tags and kind of shape. `found` has a column `element`."""
    tags = order.entry.tags
    values = found.reindex(columns=list(tags)).astype("string")
    wanted = pd.Series(False, found.index)
    for key, allowed in tags.items():
        listed = values[key].ne("no") if allowed is True else values[key].isin(allowed)
        wanted |= listed.fillna(False).astype(bool) & values[key].notna()
    shapes, outline = found.geometry.to_numpy(), extent.shape
    shapely.prepare(outline)
    wanted &= pd.Series(shapely.get_dimensions(shapes), found.index).isin(
        _DIMENSIONS[order.entry.kind]
    )
    wanted &= shapely.intersects(outline, shapes)
    shapes = shapes[wanted.to_numpy()]
    if order.entry.kind == "points":
        shapes = shapely.centroid(shapes)
    table = values[wanted].assign(element=found["element"][wanted].astype("string"))
    return gpd.GeoDataFrame(table.reset_index(drop=True), geometry=shapes, crs=WGS84)


def nothing(order: Order, extent: Extent) -> gpd.GeoDataFrame:
    """The table without rows."""
    return selected(order, extent, gpd.GeoDataFrame({"element": []}, geometry=[]))


def joined_elements(order: Order, parts: list[Stored]) -> Stored:
    """All parts in one file. An element that crosses from one part into another is kept once."""

    def join(target: Path) -> Facts:
        elements = pd.concat([gpd.read_parquet(part.path) for part in parts])
        once = elements.drop_duplicates("element").sort_values("element", ignore_index=True)
        once.to_parquet(target)
        return {"rows": len(once)}

    return derived(order.name, parts, "elements", ".parquet", join)
