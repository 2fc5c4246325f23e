"""A square grid, cut at borders so that each piece of land is in exactly one cell of one area."""

import numpy as np
import shapely

from geosae.geometry.shapes import SPECK_M2, polygonal
from geosae.runtime.arrays import Ints, Shapes

_QUARTERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def cut_grid(shape: shapely.Geometry, side: float) -> tuple[Ints, Shapes]:
    """The cells (column, row) of the grid through the origin that meet `shape`, and their pieces.

    Blocks are quartered until they lie wholly inside or are one cell, so only cells on the border
    are intersected, each with the short stretch of border that is left of its parent.
    """
    first, last = np.floor(np.reshape(shape.bounds, (2, 2)) / side).astype(np.int64)
    span = 1 << int((last - first).max()).bit_length()
    corners, pieces = first[None], np.array([shape])
    whole = [np.empty((0, 2), np.int64)]
    while span > 1:
        span //= 2
        corners = (corners[:, None] + span * _QUARTERS).reshape(-1, 2)
        pieces = polygonal(shapely.intersection(pieces.repeat(4), _boxes(corners, span, side)))
        areas = shapely.area(pieces)
        inside = areas > (span * side) ** 2 - SPECK_M2
        if inside.any():
            within = np.indices((span, span)).reshape(2, -1).T
            whole.append((corners[inside, None] + within).reshape(-1, 2))
        on_border = ~inside & (areas > SPECK_M2)
        corners, pieces = corners[on_border], pieces[on_border]
    squares = np.concatenate(whole)
    cells = np.concatenate([squares, corners])
    order = np.lexsort(cells.T)
    return cells[order], np.concatenate([_boxes(squares, 1, side), pieces])[order]


def _boxes(corners: Ints, span: int, side: float) -> Shapes:
    return shapely.box(*(corners * side).T, *((corners + span) * side).T)
