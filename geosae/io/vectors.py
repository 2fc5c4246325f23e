"""Reading shapes from a vector file, or points from a table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import shapely
from pyproj import CRS, Transformer

from geosae.errors import InputError
from geosae.io.columns import examples, find_columns, matching_columns
from geosae.io.coordinates import as_coordinates, guess_coordinates
from geosae.io.crs import WGS84, parse_crs, settle_crs, stated_crs
from geosae.io.files import candidates, reading, sidecar, source_files
from geosae.io.layers import VECTOR_ENDINGS, Layer, choose_layer, list_layers
from geosae.io.problems import Problems
from geosae.io.tables import TABLE_KINDS, TableOptions, apply_options, read_table, renamed
from geosae.runtime.notices import counted, listing, warn

__all__ = ["holds_shapes", "polygon_layers", "read_positions", "read_vector", "source_files"]

_KINDS = (VECTOR_ENDINGS, (".json", ".tab"), *TABLE_KINDS)
_SHAPE_COLUMNS = ("geometry", "wkt", "geom", "the_geom", "shape", ".geo")
_RASTERS = (".tif", ".tiff", ".nc", ".img", ".asc", ".vrt")
_KM_PER_DEGREE = 110.5


def read_vector(
    path: Path | str,
    *,
    layer: str | None = None,
    crs: Any = None,
    lon: str | None = None,
    lat: str | None = None,
    near: gpd.GeoSeries | None = None,
    within_km: float | None = None,
    columns: Sequence[str] | None = None,
    expected: Sequence[str] = (),
    options: TableOptions | None = None,
    polygons: bool = False,
    keep_empty: bool = False,
) -> gpd.GeoDataFrame:
    """The shapes in two dimensions and in their own CRS, with `columns` spelled as asked.

    `near` is the country, by which swapped coordinates are recognised. With `within_km`, shapes
    farther than that from its bounding box may be skipped. `expected` columns must be there
    too, and with `polygons` help to choose a layer. Rows with no shape are reported and left
    out, unless `keep_empty`.
    """
    source, options = str(path), options or TableOptions()
    files, needed = _files(path), [*(columns or ()), *expected]
    box = None if near is None or within_km is None else _surroundings(near, within_km)
    if _is_geoparquet(files[0], source):
        with reading(source, "a GeoParquet file"):
            frame = gpd.read_parquet(files[0])
        frame = frame.reset_index(drop=frame.index.name is None)
        frame = frame.set_geometry(frame.geometry.force_2d())
    elif _is_vector(files[0]):
        opened = choose_layer(list_layers(files, source, options.encoding), layer, needed, polygons)
        about = opened.describe()
        fields = None
        if columns is not None and not opened.is_kml:
            fields = [f for name in columns for f in matching_columns(about["fields"], name)]
            fields = fields if len(fields) == len(columns) else None
        own = stated_crs(about["crs"]) if crs is None else parse_crs(crs, source)
        frame = opened.read(fields, bbox=_box_in(box, own) if box and own else None)
        if box and frame.empty:
            # Nothing near the country may mean a wrong CRS, which a sample shows.
            frame = opened.read(fields, max_features=1000)
    else:
        frame = _from_table(path, options, lon, lat, needed, crs)
    if frame.geometry.name != "geometry":
        frame = frame.drop(columns="geometry", errors="ignore").rename_geometry("geometry")
    if frame.empty:
        raise InputError(f"{source} holds no shapes. Export it again, with no filter or selection.")

    problems = Problems()
    bounds = shapely.bounds(frame.geometry.to_numpy())
    x, y = (bounds[:, 0] + bounds[:, 2]) / 2, (bounds[:, 1] + bounds[:, 3]) / 2
    with problems.noted():
        settled = settle_crs(stated_crs(frame.crs), crs, x, y, source, near)
        frame = frame.set_crs(settled, allow_override=True)
    with problems.noted():
        found = find_columns(frame.columns.drop("geometry"), needed, source)
        if columns is not None:
            frame = renamed(
                frame, {name: found[name] for name in columns} | {"geometry": "geometry"}
            )
    problems.raise_any()
    if _is_vector(files[0]) or _is_geoparquet(files[0], source):
        frame = apply_options(frame, options, ids=())

    keep = np.isfinite(x + y) | keep_empty
    if not keep.any():
        raise InputError(f"{source}: no row has a shape or a position. Export it again.")
    if not keep.all():
        warn(
            f"{source}: left out {counted((~keep).sum(), 'row')} with no shape or position "
            f"({listing(np.flatnonzero(~keep) + 1)})."
        )
    return frame if keep.all() else frame[keep].reset_index(drop=True)


def holds_shapes(path: Path | str) -> bool:
    """Whether the path is that of a vector file rather than a table."""
    file = _files(path)[0]
    return _is_vector(file) or _is_geoparquet(file, str(path))


def polygon_layers(path: Path | str) -> dict[str, Layer]:
    """The layers that may hold areas; none for a table, and KML's folders as one."""
    files = _files(path)
    layers = list_layers(files, str(path)) if _is_vector(files[0]) else {}
    if any(layer.is_kml for layer in layers.values()):
        return {"": choose_layer(layers, None, (), polygons=True)}
    return {name: layer for name, layer in layers.items() if layer.may_hold_polygons}


def read_positions(table: pd.DataFrame, lon: str, lat: str, source: str) -> np.ndarray:
    """The x and the y of each row; NaN where either is blank, and at (0, 0)."""
    found, problems = find_columns(table, [lon, lat], source), Problems()
    if found[lon] == found[lat]:
        raise InputError(f"{source}: lon and lat both name {found[lon]!r}. Name a column for each.")
    position = np.full((2, len(table)), np.nan)
    for row, (axis, name) in enumerate({"lon": lon, "lat": lat}.items()):
        with problems.noted():
            position[row] = as_coordinates(table[found[name]], source, axis)
    problems.raise_any()
    position[:, np.isnan(position).any(axis=0) | (position == 0).all(axis=0)] = np.nan
    return position


def _files(path: Path | str) -> list[Path]:
    if Path(path).suffix.lower() in _RASTERS:
        raise InputError(f"{path} is a raster. Here a vector file or a table is needed.")
    files = candidates(path, _KINDS)
    if files[0].suffix.lower() in (".dbf", ".shx", ".prj") and (
        shapes := sidecar(files[0], ".shp")
    ):
        return [shapes]
    return files


def _is_vector(file: Path) -> bool:
    if file.suffix.lower() == ".tab":
        return sidecar(file, ".map") is not None
    return file.suffix.lower() in (".json", *VECTOR_ENDINGS)


def _is_geoparquet(file: Path, source: str) -> bool:
    if file.suffix.lower() not in (".parquet", ".pq", ".geoparquet"):
        return False
    with reading(source, "a Parquet file"):
        return b"geo" in (pq.ParquetDataset(file).schema.metadata or {})


def _from_table(
    path: Path | str,
    options: TableOptions,
    lon: str | None,
    lat: str | None,
    needed: list[str],
    crs: Any,
) -> gpd.GeoDataFrame:
    source = str(path)
    if (lon is None) != (lat is None):
        raise InputError(f"{source}: give both lon and lat, or neither.")
    table = read_table(path, options, expected=[*needed, lon or "longitude", lat or "latitude"])
    shapes = None if lon else _written_shapes(table, source)
    if shapes is None:
        pairs = [(lon, lat)] if lon and lat else guess_coordinates(table)
        if len(pairs) != 1:
            raise InputError(
                f"{source}: cannot tell which columns hold longitude and latitude, among "
                f'{listing(table, most=20)}. Add lon = "..." and lat = "..." beside the path.'
            )
        x, y = read_positions(table, *pairs[0], source)
        shapes = shapely.points(x, y)
        shapes[np.isnan(x)] = None
    frame = gpd.GeoDataFrame(
        table.drop(columns="geometry", errors="ignore"),
        geometry=gpd.array.GeometryArray(shapes),
        crs=WGS84 if crs is None else None,
    )
    frame.attrs = table.attrs
    return frame


def _written_shapes(table: pd.DataFrame, source: str) -> np.ndarray | None:
    """The shapes in a column of WKT or GeoJSON, as QGIS and Earth Engine export them."""
    for name in [found for usual in _SHAPE_COLUMNS for found in matching_columns(table, usual)]:
        if pd.api.types.infer_dtype(table[name]) != "string" or not table[name].count():
            continue
        text = table[name].to_numpy(object, na_value=None)
        parse = (
            shapely.from_geojson if table[name].dropna().iloc[0][:1] == "{" else shapely.from_wkt
        )
        if shapely.is_missing(parse(text[:50], on_invalid="ignore")).all():
            continue
        shapes = shapely.force_2d(parse(text, on_invalid="ignore"))
        if (broken := shapely.is_missing(shapes) & table[name].notna().to_numpy()).any():
            raise InputError(
                f"{source}: column {name!r} has a damaged shape in "
                f"{examples(table[name].str[:20], broken)}. Spreadsheets cut long cells: use a "
                "GeoPackage instead."
            )
        del table[name]
        return shapes
    return None


def _surroundings(near: gpd.GeoSeries, km: float) -> tuple[float, ...] | None:
    """The country's box in degrees with a margin, unless it meets a pole or the antimeridian."""
    to_degrees = Transformer.from_crs(near.crs, WGS84, always_xy=True)
    west, south, east, north = to_degrees.transform_bounds(*near.total_bounds)
    south, north = south - km / _KM_PER_DEGREE, north + km / _KM_PER_DEGREE
    if max(-south, north) > 80 or west > east:
        return None
    wide = km / _KM_PER_DEGREE / np.cos(np.radians(max(-south, north)))
    return (west - wide, south, east + wide, north) if max(-west, east) + wide < 180 else None


def _box_in(box: tuple[float, ...], crs: CRS) -> tuple[float, ...] | None:
    west, south, east, north = box
    there = Transformer.from_crs(WGS84, crs, always_xy=True).transform_bounds(
        west, south, east, north
    )
    return there if np.isfinite(there).all() and there[0] < there[2] else None
