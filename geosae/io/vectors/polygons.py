"""Faults in polygons that users draw: empty, invalid, overlapping."""

import numpy as np
import pandas as pd
import shapely

from geosae.errors import InputError
from geosae.runtime.arrays import Shapes
from geosae.runtime.notices import counted, listing, warn

_POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_SLIVER = 0.001  # of the smaller shape; digitising leaves such overlaps along most borders
_NOTHING_LEFT = 0.005


def repaired(shapes: Shapes, ids: pd.Series, source: str) -> Shapes:
    """Valid polygons, with None for the rows that have no surface."""
    shapes, kinds = shapes.copy(), shapely.get_type_id(shapes)
    for place in np.flatnonzero(kinds == shapely.GeometryType.GEOMETRYCOLLECTION):
        # Google Earth adds a point for the label to each polygon.
        parts = shapely.get_parts(shapely.get_parts(shapes[place]))
        shapes[place] = shapely.multipolygons(parts[shapely.get_type_id(parts) == _POLYGONS[0]])
    shapes[~np.isin(shapely.get_type_id(shapes), _POLYGONS)] = None
    invalid = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    empty = ~(shapely.area(shapes) > 0)
    if empty.all():
        raise InputError(
            f"{source} holds no polygons, only points, lines or empty shapes. Use the file or the "
            "layer that has the areas' outlines as polygons."
        )
    shapes[empty] = None
    if (invalid := invalid & ~empty).any():
        warn(f"{source}: repaired the invalid shapes of {listing(ids[invalid])}.")
    if empty.any():
        warn(
            f"{source}: left out {counted(empty.sum(), 'row')} whose shape is empty or not a "
            f"polygon: {listing(ids[empty])}."
        )
    return shapes


def check_overlaps(shapes: Shapes, ids: pd.Series, source: str) -> None:
    """Name the shapes that overlap. Shared land goes to the smaller; the larger must keep some."""
    names, size = ids.to_numpy(), shapely.area(shapes)
    rank = np.argsort(np.argsort(size, kind="stable"))
    large, small = shapely.STRtree(shapes).query(shapes)
    large, small = large[rank[large] > rank[small]], small[rank[large] > rank[small]]
    boxes = shapely.bounds(shapes)
    sides = np.minimum(boxes[large, 2:], boxes[small, 2:]) - np.maximum(
        boxes[large, :2], boxes[small, :2]
    )
    possible = np.flatnonzero(sides.prod(axis=1) > _SLIVER * size[small])
    real = possible[
        shapely.relate_pattern(shapes[large[possible]], shapes[small[possible]], "2********")
    ]
    large, small = large[real], small[real]
    common = shapely.area(shapely.intersection(shapes[large], shapes[small]))

    covered = [
        f"{names[place]} by {listing(names[small[large == place]], most=3)}"
        for place in np.flatnonzero(
            np.bincount(large, common, len(size)) > (1 - _NOTHING_LEFT) * size
        )
        if shapely.difference(shapes[place], shapely.union_all(shapes[small[large == place]])).area
        < _NOTHING_LEFT * size[place]
    ]
    if covered:
        raise InputError(
            f"{source}: overlapping shapes wholly cover others: {'; '.join(covered[:5])}"
            f"{' and more' * (len(covered) > 5)}. Remove the repeated shapes, or those of a "
            "higher level."
        )
    share = common / size[small]
    pairs = [
        f"{names[large[pair]]} covers {share[pair]:.1%} of {names[small[pair]]}"
        for pair in np.argsort(-share, kind="stable")
        if share[pair] > _SLIVER
    ]
    if pairs:
        warn(
            f"{source}: shapes overlap: {listing(pairs)}. Land that two shapes claim counts once, "
            "in the smaller."
        )
