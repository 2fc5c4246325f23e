"""Tidying polygons, and finding which of them touch."""

import numpy as np
import shapely
from numpy.typing import NDArray

from geosae.runtime.arrays import Shapes

SPECK_M2 = 1e-3  # smaller than this, a piece is rounding error


def polygonal(shapes: Shapes) -> Shapes:
    """Drop the lines and points that an overlay leaves beside polygons."""
    mixed = np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION)
    if len(mixed):
        shapes = shapes.copy()
    for index in mixed:
        parts = shapely.get_parts(shapes[index])
        shapes[index] = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    return shapes


def valid(shapes: Shapes) -> Shapes:
    """Repair the shapes that reprojection has folded over themselves."""
    broken = ~shapely.is_valid(shapes)
    shapes = shapes.copy()
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return shapes


def without_overlaps(shapes: Shapes) -> Shapes:
    """Give land that two shapes claim to the smaller, so that a town inside a district stays."""
    shapes = shapes.copy()
    rank = np.argsort(np.argsort(shapely.area(shapes), kind="stable"))
    larger, smaller = shapely.STRtree(shapes).query(shapes)
    ordered = rank[larger] > rank[smaller]
    larger, smaller = larger[ordered], smaller[ordered]
    overlapping = shapely.relate_pattern(shapes[larger], shapes[smaller], "2********")
    for loser, winner in zip(larger[overlapping], smaller[overlapping], strict=True):
        shapes[[loser]] = polygonal(shapely.difference(shapes[[loser]], shapes[winner]))
    return shapes


def neighbour_pairs(shapes: Shapes, tolerance: float) -> NDArray[np.intp]:
    """The pairs of shapes, both ways round, that come within `tolerance` of each other."""
    pairs = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=tolerance)
    return pairs[:, pairs[0] != pairs[1]].T
