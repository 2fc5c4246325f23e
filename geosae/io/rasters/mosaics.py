"""Tiles that share one lattice of pixels, put together without resampling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from geosae.io.rasters.grid import Box, Grid
from geosae.io.rasters.headers import StoredBand


@dataclass(frozen=True)
class Tile:
    """A stored band, its place in the mosaic, and the quality band that goes with it."""

    band: StoredBand
    box: Box
    quality: StoredBand | None


@dataclass(frozen=True)
class Mosaic:
    """Tiles on one grid. Where they overlap, the first with a value counts."""

    grid: Grid
    tiles: tuple[Tile, ...]


def mosaics_of(bands: Sequence[tuple[StoredBand, StoredBand | None]]) -> tuple[Mosaic, ...]:
    """One mosaic for each lattice among the bands, which come with their quality bands."""
    lattices: dict[Grid, list[Tile]] = {}
    for band, quality in bands:
        for grid, tiles in lattices.items():
            if box := grid.box_of(band.grid):
                tiles.append(Tile(band, box, quality))
                break
        else:
            whole = Box(0, 0, band.grid.width, band.grid.height)
            lattices[band.grid] = [Tile(band, whole, quality)]
    return tuple(_joined(grid, tiles) for grid, tiles in lattices.items())


def lie_on_each_other(grids: Sequence[Grid]) -> NDArray[np.bool_]:
    """For each pair of grids, whether they share over a quarter of the smaller one's extent."""
    distinct = {grid: place for place, grid in enumerate(dict.fromkeys(grids))}
    one_crs = len({grid.wkt for grid in distinct}) == 1
    bounds = np.array([grid.bounds() if one_crs else grid.degrees() for grid in distinct])
    low, high = bounds[:, :2], bounds[:, 2:]
    shared = (np.minimum(high[:, None], high) - np.maximum(low[:, None], low)).clip(0).prod(axis=2)
    sizes = (high - low).prod(axis=1)
    places = [distinct[grid] for grid in grids]
    return (shared > 0.25 * np.minimum(sizes[:, None], sizes))[np.ix_(places, places)]


def _joined(grid: Grid, tiles: list[Tile]) -> Mosaic:
    if len(tiles) == 1:
        return Mosaic(grid, tuple(tiles))
    boxes = np.array([tile.box for tile in tiles])
    corner = boxes[:, :2].min(axis=0)
    whole = Box(*corner.tolist(), *boxes[:, 2:].max(axis=0).tolist())
    moved = (Box(*box) for box in (boxes - np.tile(corner, 2)).tolist())
    placed = (Tile(tile.band, box, tile.quality) for tile, box in zip(tiles, moved, strict=True))
    return Mosaic(grid.cropped(whole), tuple(placed))
