"""Joins a user's boundaries to estimates that were made from plain tables."""

import geopandas as gpd
import pandas as pd

from geosae.errors import InputError
from geosae.io.values.columns import find_column
from geosae.io.values.ids import as_ids, match_ids
from geosae.runtime.notices import counted, listing, warn

_SOURCE = "the boundaries"


def boundaries_of(
    areas: pd.Index, shapes: gpd.GeoDataFrame, id_column: str, name_column: str | None
) -> gpd.GeoDataFrame:
    """A row for each of `areas`, with the columns area, geometry and perhaps name."""
    if not isinstance(shapes, gpd.GeoDataFrame):
        raise InputError(
            f"The boundaries are a {type(shapes).__name__}. Give a GeoDataFrame, such as "
            "geopandas.read_file returns."
        )
    if shapes.crs is None:
        raise InputError("The boundaries have no CRS. Give them theirs with `set_crs`.")
    shapes = shapes[shapes.geom_type.isin(["Polygon", "MultiPolygon"]) & ~shapes.is_empty]
    stated = as_ids(shapes[find_column(shapes, id_column, _SOURCE)])
    ids = match_ids(stated, areas)
    if len(missing := areas.difference(ids.dropna())):
        raise InputError(
            f"The boundaries have no polygon for {counted(len(missing), 'area')}: "
            f"{listing(missing)}. Their column {id_column!r} holds {listing(stated, 3)}."
        )
    if ids.isna().any():
        warn(f"Left out the boundaries that have no estimate: {listing(stated[ids.isna()])}.")
    columns = {"area": ids.to_numpy()}
    if name_column:
        columns["name"] = as_ids(shapes[find_column(shapes, name_column, _SOURCE)]).to_numpy()
    valid = shapes.geometry.force_2d().make_valid(method="structure", keep_collapsed=False)
    parts = gpd.GeoDataFrame(columns, geometry=valid.to_numpy(), crs=shapes.crs)
    return parts.dissolve("area").reindex(areas).rename_axis("area").reset_index()
