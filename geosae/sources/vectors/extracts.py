"""OpenStreetMap for a country, streamed from Geofabrik's .osm.pbf extracts by GDAL."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from geosae.errors import SourceError
from geosae.sources.extent import Extent
from geosae.sources.indexes import warn_of_uncovered
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.transfer.batches import fetch_each
from geosae.sources.transfer.downloads import read_download
from geosae.sources.transfer.links import Link
from geosae.sources.transfer.store import Facts, Stored, stored
from geosae.sources.vectors.osm import joined_elements, selected

_LAYERS = {"points": ["points", "multipolygons"], "lines": ["lines"], "polygons": ["multipolygons"]}


def fetch_extracts(order: Order, extent: Extent) -> dict[Period | None, Stored]:
    """The entry's elements, from the fewest extracts that hold the subareas."""
    links = _extracts_for(order, extent)
    parts = fetch_each(_part, (order, extent), links, f"Fetching {order.name}")
    return {None: joined_elements(order, parts)}


def _extracts_for(order: Order, extent: Extent) -> list[Link]:
    index = read_download(Link(order.route.url), lambda file: json.loads(file.path.read_bytes()))
    # An extract with neither a parent nor a country's code is a whole continent.
    outlines = {
        region["properties"]["urls"]["pbf"]: shapely.geometry.shape(region["geometry"])
        for region in index["features"]
        if region["properties"].keys() & {"parent", "iso3166-1:alpha2"}
    }
    smallest_first = sorted(outlines, key=lambda url: outlines[url].area)
    holds = {url: shapely.intersects_xy(outlines[url], *extent.centres.T) for url in smallest_first}
    left, chosen = np.ones(len(extent.centres), bool), []
    while (
        holds and (holds[best := max(holds, key=lambda url: holds[url][left].sum())] & left).any()
    ):
        chosen.append(Link(best))
        left &= ~holds[best]
    if not chosen:
        raise SourceError("No extract of OpenStreetMap holds the subareas. Check their CRS.")
    warn_of_uncovered(order.name, left.mean())
    return chosen


def _part(shared: tuple[Order, Extent], link: Link) -> Stored:
    order, extent = shared

    def make(target: Path) -> Facts:
        def read(file: Stored) -> Facts:
            layers = [selected(order, extent, layer) for layer in _elements(order, file.path)]
            pd.concat(layers, ignore_index=True).to_parquet(target)
            return {"fetched": file.fetched}

        return read_download(link, read)

    key = (link.url, extent.key, order.entry.kind, order.entry.tags)
    return stored(order.name, link.name, key, ".parquet", make)


def _elements(order: Order, path: Path) -> Iterator[gpd.GeoDataFrame]:
    tagged = " OR ".join(
        f'"{key}" IS NOT NULL' if values is True else f'"{key}" IN ({", ".join(map(repr, values))})'
        for key, values in order.entry.tags.items()
    )
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "osmconf.ini")
        settings.write_text(_driver_settings(order), encoding="utf-8")
        for layer in _LAYERS[order.entry.kind]:
            how = {"layer": layer, "where": tagged, "CONFIG_FILE": str(settings)}
            # Not through Arrow, whose stream ends without an error where a file is damaged.
            table = pyogrio.read_dataframe(path, use_arrow=False, **how)
            yield table.assign(element=_element_names(layer, table))


def _element_names(layer: str, table: pd.DataFrame) -> pd.Series:
    ids = table["osm_id"].astype("string")
    if layer == "multipolygons":
        return ("relation/" + ids).fillna("way/" + table["osm_way_id"].astype("string"))
    return ("node/" if layer == "points" else "way/") + ids


def _driver_settings(order: Order) -> str:
    """Keep only the entry's tags. Among lines a closed way is one too, such as a roundabout."""
    keys = ",".join(order.entry.tags)
    layers = ("points", "lines", "multipolygons", "multilinestrings", "other_relations")
    sections = (f"[{layer}]\nosm_id=yes\nattributes={keys}\nother_tags=no\n" for layer in layers)
    areas = "area" if order.entry.kind == "lines" else keys
    return f"closed_ways_are_polygons={areas}\n" + "".join(sections)
