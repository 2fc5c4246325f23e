"""Pixels from Earth Engine, on their native grid and in tiles within its limits."""

from dataclasses import dataclass
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.windows import Window

from geosae.sources.access import current_access
from geosae.sources.earthengine.images import Holdings, holdings, layer_image, recipe
from geosae.sources.earthengine.session import TooMuchError, ask
from geosae.sources.extent import Extent
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.rasters.layers import Makings, assemble
from geosae.sources.rasters.pieces import Piece, transform_of, write_piece
from geosae.sources.transfer.batches import fetch_each
from geosae.sources.transfer.store import Facts, Stored, fetched, is_stored

Tile = tuple[Period | None, Window]

# The limit is 48 MiB a request, at four bytes a value and one for its mask.
_VALUES_PER_REQUEST = 2048**2
_SMALLEST_SIDE = 16
# Masks do not survive the download. No data set comes near this value, which float32 holds exactly.
_MASKED = -(2.0**100)


@dataclass(frozen=True)
class _Job:
    order: Order
    extent: Extent
    held: Holdings

    def key(self, tile: Tile) -> tuple[Any, ...]:
        return recipe(self.order, self.extent), self.held.projection, tile[0], tile[1].flatten()


def fetch_pixels(order: Order, extent: Extent) -> dict[Period | None, Stored]:
    """A GeoTIFF for each date."""
    job = _Job(order, extent, holdings(order, extent))
    side = isqrt(_VALUES_PER_REQUEST // len(order.bands))
    grid = extent.windows(job.held.crs, job.held.transform, side)
    tiles = [(period, window) for period in job.held.periods for window in grid]
    lacking = [tile[1] for tile in tiles if not is_stored(order.name, job.key(tile), ".tif")]
    size = 4 * len(order.bands) * sum(window.width * window.height for window in lacking)
    if not current_access().offline:
        current_access().meter.expect(size, f"{order.name} from Earth Engine")
    files = iter(fetch_each(_tile, job, tiles, f"Fetching {order.name}"))
    makings = {}
    for period in job.held.periods:
        of_date = [next(files) for _ in grid]
        bands = enumerate(order.bands, start=1)
        makings[period] = Makings({band: [Piece(f, n) for f in of_date] for n, band in bands})
    return assemble(order, makings)


def _tile(job: _Job, tile: Tile) -> Stored:
    period, window = tile

    def fetch(target: Path) -> Facts:
        values = _values(job, period, window)
        values[values == _MASKED] = np.nan
        place = job.held.crs, transform_of(window, job.held.transform)
        write_piece(target, values, *place, np.nan)
        return {"provisional": bool(period and period.recent)}

    return fetched(job.order.name, job.order.describe(period), job.key(tile), ".tif", fetch)


def _values(job: _Job, period: Period | None, window: Window) -> NDArray[np.float32]:
    """The window's bands. A refused window is asked for in halves, and never more coarsely."""

    def compute(ee: Any) -> Any:
        image = layer_image(ee, job.order, job.extent, period).toFloat().unmask(_MASKED, False)
        request = {"expression": image.toFloat(), "fileFormat": "NUMPY_NDARRAY"}
        return ee.data.computePixels(request | {"grid": _pixel_grid(job.held, window)})

    try:
        pixels = ask(compute)
    except TooMuchError:
        left, top, width, height = window.flatten()
        if max(width, height) <= _SMALLEST_SIDE:
            raise
        if width > height:
            half, axis = width // 2, 2
            halves = Window(left, top, half, height), Window(left + half, top, width - half, height)
        else:
            half, axis = height // 2, 1
            halves = Window(left, top, width, half), Window(left, top + half, width, height - half)
        return np.concatenate([_values(job, period, part) for part in halves], axis=axis)
    return np.stack([pixels[band] for band in job.order.bands]).astype("float32")


def _pixel_grid(held: Holdings, window: Window) -> dict[str, Any]:
    terms = ("scaleX", "shearX", "translateX", "shearY", "scaleY", "translateY")
    code = held.projection.get("crs")
    return {
        "dimensions": {"width": window.width, "height": window.height},
        "affineTransform": dict(zip(terms, transform_of(window, held.transform), strict=False)),
        **({"crsCode": code} if code else {"crsWkt": held.projection["wkt"]}),
    }
