"""Points and shapes that are written in the columns of a table."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosae.errors import InputError
from geosae.io.problems import Problems
from geosae.io.values.columns import examples, find_columns, matching_columns
from geosae.io.values.coordinates import as_coordinates, guess_coordinates
from geosae.runtime.notices import listing

_SHAPE_COLUMNS = ("geometry", "wkt", "geom", "the_geom", "shape", ".geo")


def with_geometry(
    table: pd.DataFrame, source: str, lon: str | None, lat: str | None
) -> gpd.GeoDataFrame:
    """The table with a shape, or None, for each row. It has no CRS yet."""
    if (lon is None) != (lat is None):
        raise InputError(f"{source}: give both lon and lat, or neither.")
    shapes = None if lon else _written_shapes(table, source)
    if shapes is None:
        shapes = _points(table, source, lon, lat) if len(table) else np.empty(0, object)
    frame = gpd.GeoDataFrame(
        table.drop(columns="geometry", errors="ignore"), geometry=gpd.array.GeometryArray(shapes)
    )
    frame.attrs = table.attrs
    return frame


def _points(table: pd.DataFrame, source: str, lon: str | None, lat: str | None) -> np.ndarray:
    pairs = [(lon, lat)] if lon and lat else guess_coordinates(table)
    if len(pairs) != 1:
        raise InputError(
            f"{source}: cannot tell which columns hold longitude and latitude, among "
            f'{listing(table, most=20)}. Add lon = "..." and lat = "..." beside the path.'
        )
    x, y = read_positions(table, *pairs[0], source)
    points = shapely.points(x, y)
    points[np.isnan(x)] = None
    return points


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
