"""Vector files for a GIS: the GeoPackage, and on request GeoJSON, GeoParquet and a shapefile."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from shapely.affinity import translate

from geosae.geometry.projection import WGS84, project
from geosae.report.qgis import GEOMETRY_COLUMN, layer_styles
from geosae.report.run import Run
from geosae.report.shapes import Shapes
from geosae.report.tables import short_names, write_csv

_SHAPEFILE_NAME_LENGTH = 10
_SHAPEFILE_ENDINGS = {
    "rank_lower": "rl",
    "rank_upper": "ru",
    "people_lower": "nl",
    "people_upper": "nu",
    "chance_poorest": "cp",
    "chance_above": "ca",
    "direct_se": "ds",
    "reliability": "rel",
    "direct": "dir",
    "people": "n",
    "lower": "lo",
    "upper": "up",
    "rank": "rk",
}


def area_layer(run: Run, *, ranks: bool = True) -> gpd.GeoDataFrame:
    """A row per area with all its figures, in the boundaries' own CRS."""
    assert run.areas is not None
    shapes = run.areas[["area", run.areas.geometry.name]]
    table = run.by_area(ranks=ranks).merge(shapes, on="area", how="outer", sort=False)
    return gpd.GeoDataFrame(table, geometry=shapes.geometry.name)


def write_geopackage(run: Run, path: Path) -> None:
    """Write the layers areas and subareas, and their QGIS styles."""
    layers = {"areas": area_layer(run)}
    if run.subareas is not None:
        shapes = _in_crs_of(run.subareas.geometry, layers["areas"])
        layers["subareas"] = gpd.GeoDataFrame(run.by_subarea(), geometry=shapes)
    for name, layer in layers.items():
        pyogrio.write_dataframe(
            layer,
            path,
            layer=name,
            driver="GPKG",
            promote_to_multi=True,
            use_arrow=True,
            dataset_options={"VERSION": "1.2"},  # older QGIS warns about any later one
            layer_options={"GEOMETRY_NAME": GEOMETRY_COLUMN},
        )
    styles = layer_styles(run, list(layers.get("subareas", [])))
    pyogrio.write_dataframe(
        styles, path, layer="layer_styles", driver="GPKG", layer_options={"FID": "id"}
    )


def write_geojson(run: Run, path: Path) -> None:
    """Write the areas in WGS 84, cut at the antimeridian, as RFC 7946 asks."""
    areas = area_layer(run)
    areas = areas.set_geometry(_cut_at_edge(project(areas.geometry, WGS84), -180.0))
    pyogrio.write_dataframe(areas, path, driver="GeoJSON", layer_options={"RFC7946": "YES"})


def write_shapefile(run: Run, path: Path) -> None:
    """Write the areas, and beside them a key to the names that the format shortens."""
    areas = area_layer(run)
    names = [name for name in areas.columns if name != areas.geometry.name]
    short = short_names((_abbreviated(name, run) for name in names), _SHAPEFILE_NAME_LENGTH)
    areas = areas.rename(columns=dict(zip(names, short, strict=True)))
    pyogrio.write_dataframe(areas, path, driver="ESRI Shapefile", encoding="UTF-8")
    key = pd.DataFrame({"field": short, "column": names})
    write_csv(key, path.with_name(f"{path.stem}_fields.csv"))


def _abbreviated(column: str, run: Run) -> str:
    for indicator in run.measures:
        if ending := _SHAPEFILE_ENDINGS.get(column.removeprefix(f"{indicator}_")):
            return f"{indicator}_{ending}"
    return column


def _in_crs_of(subareas: gpd.GeoSeries, areas: gpd.GeoDataFrame) -> gpd.GeoSeries:
    shapes = subareas.to_crs(areas.crs)
    if not areas.crs.is_geographic or areas.crs.axis_info[0].unit_name != "degree":
        return shapes
    west, _, east, _ = areas.total_bounds
    # Boundaries that run past 180° keep their own convention.
    past_the_edge = west < -180.001 or east > 180.001
    return _cut_at_edge(shapes, (west + east) / 2 - 180 if past_the_edge else -180.0)


def _cut_at_edge(shapes: gpd.GeoSeries, west: float) -> gpd.GeoSeries:
    """Bring longitudes into the 360° from `west`, cutting the shapes that cross the edge."""
    values: Shapes = shapes.to_numpy().copy()
    low, _, high, _ = shapely.bounds(values).T
    outside = (low < west) | (high > west + 360) | (high - low > 180)
    values[outside] = shapely.transform(values[outside], lambda xy: _wrapped(xy, west))
    low, _, high, _ = shapely.bounds(values).T
    for row in np.flatnonzero(high - low > 180):
        whole = shapely.transform(values[row], lambda xy: _wrapped(xy, west + 180))
        whole = shapely.make_valid(whole, method="structure", keep_collapsed=False)
        before, after = (
            whole.intersection(shapely.box(start, -90, start + 360, 90))
            for start in (west, west + 360)
        )
        parts = shapely.get_parts([before, translate(after, -360)])
        size = shapely.area(parts)
        # Rounding leaves a sliver on the far side of a shape that only touches the edge.
        values[row] = shapely.multipolygons(parts[size > 1e-6 * size.sum()])
    return gpd.GeoSeries(values, shapes.index, shapes.crs)


def _wrapped(points: np.ndarray, west: float) -> np.ndarray:
    return np.column_stack([(points[:, 0] - west) % 360 + west, points[:, 1]])
