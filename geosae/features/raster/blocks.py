"""Cutting a grid into blocks that fit in memory, each with the zones that reach into it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geosae.features.arrays import Floats, Ints
from geosae.io.rasters.grid import Box, Grid
from geosae.io.rasters.headers import StoredBand

BLOCK_PIXELS = 2**21
_BLOCK_BYTES = 2**26
_BLOCK_ZONES = 50_000


class Block(NamedTuple):
    """A window, and its zones."""

    box: Box
    zones: Ints
    turn: int  # times round the globe that the grid lies east of these zones' coordinates


def block_shape(band: StoredBand, refinement: int = 1, layers: int = 1) -> tuple[int, int]:
    """Rows and columns of a block: whole blocks of the file, so that none is decoded twice."""
    # Refining makes a block slow, so blocks shrink to share it out, but each rereads every layer.
    shrunk = int(BLOCK_PIXELS / max(refinement**2 / min(layers, 64), 1))
    pixels = max(min(shrunk, _BLOCK_BYTES // band.bytes_per_pixel), 1)
    rows, columns = band.block
    if rows * columns > 4 * pixels:
        rows = columns = 1
    columns *= max(int(pixels**0.5) // columns, 1)
    return rows * max(pixels // (rows * min(columns, band.grid.width)), 1), columns


def plan_blocks(grid: Grid, shape: tuple[int, int], bounds: Floats, zones: Ints) -> list[Block]:
    """The blocks that the zones reach, each trimmed to them. `bounds` are in the grid's CRS."""
    blocks = []
    for turn in _turns(grid):
        near = zones[_overlapping(grid.turned(-turn), bounds)[zones]]
        found = _blocks(*_windows(grid.turned(-turn), bounds, near), shape)
        blocks += [Block(box, members, turn) for box, members in found]
    return blocks


def reaching(grid: Grid, bounds: Floats) -> NDArray[np.bool_]:
    """Which zones' extents overlap the grid's."""
    return np.any([_overlapping(grid.turned(-turn), bounds) for turn in _turns(grid)], axis=0)


def _turns(grid: Grid) -> tuple[int, ...]:
    return (0, -1, 1) if grid.geographic else (0,)


def _overlapping(grid: Grid, bounds: Floats) -> NDArray[np.bool_]:
    west, south, east, north = bounds
    left, bottom, right, top = grid.bounds()
    return (west < right) & (east > left) & (south < top) & (north > bottom)


def _windows(grid: Grid, bounds: Floats, zones: Ints) -> tuple[Ints, Ints, Ints]:
    """The zones that reach a pixel, with their first column and row, and one past their last."""
    west, south, east, north = bounds.take(zones, axis=1)
    middle = np.array(grid.pixels_at((west + east) / 2, (south + north) / 2))
    a, b, _, d, e, _ = np.abs((~grid.transform)[:6]) / 2
    width, height = east - west, north - south
    half = np.array([a * width + b * height, d * width + e * height])
    limit = np.array(grid.box[2:])[:, None]
    first = (middle - half).clip(0, limit).astype(np.int64)
    last = np.ceil((middle + half).clip(0, limit)).astype(np.int64)
    inside = (last > first).all(axis=0)
    return zones[inside], first.compress(inside, axis=1), last.compress(inside, axis=1)


def _blocks(zones: Ints, first: Ints, last: Ints, shape: tuple[int, int]) -> list[tuple[Box, Ints]]:
    size = np.array(shape[::-1])[:, None]
    corner = first // size
    across, down = (last - 1) // size - corner + 1
    member = np.repeat(np.arange(len(zones)), across * down)
    nth = np.arange(len(member)) - np.repeat(
        np.cumsum(across * down) - across * down, across * down
    )
    column, row = (
        corner[0, member] + nth % across[member],
        corner[1, member] + nth // across[member],
    )
    block = row * (column.max(initial=0) + 1) + column
    # Zones go row by row within a block, so that neighbours find their pixels in the CPU's cache.
    order = np.argsort(block * (last.max(initial=0) + 1) + first[1, member], kind="stable")
    starts = np.flatnonzero(np.diff(block[order], prepend=-1))
    found = []
    for entries in np.split(order, starts)[1:]:
        origin = size[:, 0] * (column[entries[0]], row[entries[0]])
        for some in np.array_split(member[entries], -(-len(entries) // _BLOCK_ZONES)):
            low = np.maximum(first.take(some, axis=1).min(axis=1), origin)
            high = np.minimum(last.take(some, axis=1).max(axis=1), origin + size[:, 0])
            found.append((Box(*low.tolist(), *high.tolist()), zones[some]))
    return found
