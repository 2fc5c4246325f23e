"""Vector files for a GIS: the GeoPackage, and on request GeoJSON, GeoParquet and a shapefile."""

import json
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyarrow import parquet
from pyogrio.errors import DataLayerError, DataSourceError
from shapely.affinity import translate

from geosae.geometry.projection import WGS84, project
from geosae.report.files.qgis import GEOMETRY_COLUMN, layer_styles
from geosae.report.files.tables import arrow_parts, short_names, write_csv
from geosae.report.run import Run
from geosae.runtime.arrays import Shapes

_SUBAREAS_AT_A_TIME = 250_000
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


def area_layer(run: Run) -> gpd.GeoDataFrame:
    """A row per area with all its figures, in the boundaries' own CRS."""
    assert run.areas is not None
    shapes = run.areas[["area", run.areas.geometry.name]]
    table = run.by_area().merge(shapes, on="area", how="left")
    return gpd.GeoDataFrame(table, geometry=shapes.geometry.name)


def subarea_layer(run: Run) -> gpd.GeoDataFrame:
    """A row per subarea with its estimates, in the boundaries' own CRS."""
    assert run.areas is not None and run.subareas is not None
    return gpd.GeoDataFrame(run.by_subarea(), geometry=_in_crs_of(run.subareas.geometry, run.areas))


def write_geopackage(run: Run, path: Path) -> None:
    """Write the layers areas and subareas, and their QGIS styles."""
    assert run.areas is not None
    _write_layer(area_layer(run), path, "areas")
    columns: list[str] = []
    if run.subareas is not None:
        table = run.by_subarea()
        columns = list(table.columns)
        # A part at a time, so that a second copy of all the shapes is never in memory.
        for start in range(0, len(table), _SUBAREAS_AT_A_TIME):
            rows = slice(start, start + _SUBAREAS_AT_A_TIME)
            shapes = _in_crs_of(run.subareas.geometry.iloc[rows], run.areas)
            part = gpd.GeoDataFrame(table.iloc[rows], geometry=shapes)
            _write_layer(part, path, "subareas", append=start > 0)
    _write(layer_styles(run, columns), path, layer="layer_styles", driver="GPKG", FID="id")


def _write_layer(layer: gpd.GeoDataFrame, path: Path, name: str, append: bool = False) -> None:
    shapes = layer.geometry.to_numpy().copy()
    single = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    shapes[single] = shapely.multipolygons(shapes[single, None])
    _write(
        layer.set_geometry(gpd.GeoSeries(shapes, layer.index, layer.crs).array),
        path,
        layer=name,
        driver="GPKG",
        append=append,
        use_arrow=True,
        dataset_options={"VERSION": "1.2"},  # older QGIS warns about any later one
        layer_options={"GEOMETRY_NAME": GEOMETRY_COLUMN},
    )


def write_geoparquet(table: gpd.GeoDataFrame, path: Path) -> None:
    """Write GeoParquet 1.0 a part at a time, where geopandas would copy the whole table."""
    shapes, name = table.geometry.to_numpy(), table.geometry.name
    plain = pd.DataFrame(table).drop(columns=name)
    column = {"encoding": "WKB", "geometry_types": [], "crs": table.crs.to_json_dict()}
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    fields = pa.Schema.from_pandas(plain, preserve_index=False).remove_metadata()
    schema = fields.append(pa.field("geometry", pa.binary())).with_metadata(
        {"geo": json.dumps(geo)}
    )
    with parquet.ParquetWriter(path, schema, use_dictionary=["area"]) as writer:
        for rows, part in arrow_parts(plain, fields):
            geometry = pa.array(shapely.to_wkb(shapes[rows]), pa.binary())
            writer.write_table(pa.table([*part.columns, geometry], schema=schema))


def write_geojson(run: Run, path: Path) -> None:
    """Write the areas in WGS 84, cut at the antimeridian, as RFC 7946 asks."""
    areas = area_layer(run)
    areas = areas.set_geometry(_cut_at_edge(project(areas.geometry, WGS84), -180.0))
    _write(areas, path, driver="GeoJSON", layer_options={"RFC7946": "YES"})


def write_shapefile(run: Run, path: Path) -> None:
    """Write the areas, and beside them a key to the names that the format shortens."""
    areas = area_layer(run)
    names = [name for name in areas.columns if name != areas.geometry.name]
    short = short_names((_abbreviated(name, run) for name in names), _SHAPEFILE_NAME_LENGTH)
    areas = areas.rename(columns=dict(zip(names, short, strict=True)))
    _write(areas, path, driver="ESRI Shapefile", encoding="UTF-8")
    key = pd.DataFrame({"field": short, "column": names})
    write_csv(key, path.with_name(f"{path.stem}_fields.csv"))


def _write(table: pd.DataFrame, path: Path, **options: Any) -> None:
    try:
        pyogrio.write_dataframe(table, path, **options)
    except (DataSourceError, DataLayerError) as error:
        # Of a full disk GDAL often reports only the rollback, which also frees the space again.
        cause = " ".join(str(error).split())[-100:]
        raise OSError(f"{path.name} was cut short, most likely by a full disk ({cause})") from error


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
