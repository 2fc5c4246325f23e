"""A second raster, of weights or a mask, laid over the one that is measured.

The measured pixels are cut into parts no larger than the second raster's, and each part looks up
the pixel under its centre. Where one grid nests in the other, this is exact.
"""

from dataclasses import dataclass

import numpy as np
from pyproj import Transformer
from scipy.ndimage import map_coordinates

from geosae.features.arrays import Floats
from geosae.io.rasters.grid import Box, Grid
from geosae.io.rasters.layers import Layer
from geosae.io.rasters.options import Condition, RasterOptions
from geosae.io.rasters.pixels import Doubt, Reader

_MOST_PARTS = 1024
_EXACT_EVERY = 16  # pixels between the points that are reprojected; the rest are interpolated


@dataclass(frozen=True)
class Overlay:
    """A layer of counts to weigh by, or, with a condition, a mask."""

    layer: Layer
    options: RasterOptions
    condition: Condition | None = None

    def refinement(self, grid: Grid) -> int:
        """Into how many parts each side of the grid's pixels must be cut."""
        own = self.layer.mosaics[0].grid
        if grid.wkt == own.wkt or grid.crs == own.crs:
            ratio = float(np.sqrt(abs(grid.transform.determinant / own.transform.determinant)))
            coarse, fine = (grid, own) if ratio >= 1 else (own, grid)
            if coarse.refined(round(max(ratio, 1 / ratio))).box_of(fine):
                return min(max(round(ratio), 1), _MOST_PARTS)
        else:
            areas = [each.pixel_areas(each.height // 2) for each in (grid, own)]
            ratio = float(np.sqrt(areas[0] / areas[1]))
        return min(int(np.ceil(2 * ratio)), _MOST_PARTS)

    def factors(self, reader: Reader, grid: Grid) -> tuple[Floats, list[Doubt]]:
        """For each pixel of `grid`: the count per square metre, or whether the mask passes."""
        factors = np.full((grid.height, grid.width), np.nan)
        doubts = []
        for mosaic in self.layer.mosaics:
            column, row = _pixels_under(grid, mosaic.grid)
            across = (column >= 0) & (column < mosaic.grid.box.right)
            down = (row >= 0) & (row < mosaic.grid.height)
            if not (inside := across & down).any():
                continue
            columns, rows = column[across].astype(int), row[down].astype(int)
            box = Box(
                *(int(n) for n in (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1))
            )
            values, doubted = reader.read(mosaic, box, self.options)
            if self.condition is None:
                values = values / mosaic.grid.pixel_areas(np.arange(box.top, box.bottom))[:, None]
            under = (
                np.where(down, row - box.top, 0).astype(int),
                np.where(across, column - box.left, 0).astype(int),
            )
            found = values[under]
            if self.condition is not None:
                found = np.where(np.isnan(found), np.nan, self.condition.passes(found))
            np.copyto(factors, found, where=inside & np.isnan(factors))
            doubts += [doubt._replace(where=doubt.where[under] & inside) for doubt in doubted]
        return np.nan_to_num(factors, copy=False), doubts


def _pixels_under(grid: Grid, other: Grid) -> tuple[Floats, Floats]:
    """The column and row in `other` of each centre of `grid`, in arrays that broadcast."""
    columns, rows = np.arange(grid.width)[None] + 0.5, np.arange(grid.height)[:, None] + 0.5
    upright = not any(each.transform.b or each.transform.d for each in (grid, other))
    if upright and (grid.wkt == other.wkt or grid.crs == other.crs):
        x, y = grid.place(columns, 0)[0], grid.place(0, rows)[1]
        return other.pixels_at(_in_range(x, other), 0)[0], other.pixels_at(0, y)[1]
    knots = np.meshgrid(*(np.arange(0, n + _EXACT_EVERY, _EXACT_EVERY) for n in grid.box[2:]))
    x, y = Transformer.from_crs(grid.crs, other.crs, always_xy=True).transform(*grid.place(*knots))
    if other.geographic:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    between = np.array(np.broadcast_arrays(rows, columns)) / _EXACT_EVERY
    x, y = (map_coordinates(each, between, order=1, mode="nearest") for each in (x, y))
    return other.pixels_at(_in_range(x, other), y)


def _in_range(x: Floats, grid: Grid) -> Floats:
    west = grid.bounds()[0]
    return (x - west) % 360 + west if grid.geographic else x
