"""Small GeoTIFFs, each a window of a provider's raster with the values as it stores them."""

from pathlib import Path
from typing import Any, NamedTuple

import rasterio
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.windows import Window

from geosae.sources.transfer.store import Stored

GEOTIFF = {
    "driver": "GTiff",
    "tiled": True,
    "blockxsize": 256,
    "blockysize": 256,
    "interleave": "band",
    "compress": "zstd",
    "zstd_level": 1,
    "bigtiff": "if_safer",
}


class Piece(NamedTuple):
    """One band of a cached window."""

    file: Stored
    number: int = 1


def transform_of(window: Window, grid: Affine) -> Affine:
    """From the window's own pixels to coordinates."""
    return grid @ Affine.translation(window.col_off, window.row_off)


def write_piece(
    path: Path, values: NDArray[Any], crs: Any, transform: Affine, nodata: Any, **per_band: Any
) -> None:
    """Write bands, rows and columns, with north up. `per_band` gives scales and offsets."""
    count, height, width = values.shape
    if transform.e > 0:
        values = values[:, ::-1]
        transform = transform @ Affine.translation(0, height) @ Affine.scale(1, -1)
    shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(
        path, "w", crs=crs, transform=transform, nodata=nodata, **shape, **GEOTIFF
    ) as piece:
        piece.write(values)
        for name, setting in per_band.items():
            setattr(piece, name, setting)
