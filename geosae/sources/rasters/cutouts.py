"""The extent's windows of one remote raster: by range requests, or else from the whole file."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from math import isqrt
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError
from rasterio.windows import Window

from geosae.errors import SourceError
from geosae.sources.extent import Extent
from geosae.sources.orders import Order
from geosae.sources.rasters.pieces import transform_of, write_piece
from geosae.sources.transfer.credentials import shown
from geosae.sources.transfer.downloads import is_downloaded, only_member, read_download
from geosae.sources.transfer.http import RefusedError
from geosae.sources.transfer.links import Link
from geosae.sources.transfer.remote_file import RangesRefusedError, RemoteFile
from geosae.sources.transfer.store import Facts, Stored, require_connection, stored, stored_json
from geosae.sources.transfer.turns import gdal_turn

T = TypeVar("T")

_VALUES_PER_PIECE = 4096**2
_BLOCK = 512
_GDAL_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_NUM_THREADS": "1"}


def cut_out(order: Order, extent: Extent, link: Link) -> list[Stored] | None:
    """The windows in the cache, or None if the provider has no such file.

    Each window is an entry of its own, so that an interrupted run goes on where it stopped.
    """
    raster = _Raster(order, link)
    identity = (link.url, raster.overview, raster.crs)

    def plan() -> dict[str, Any] | None:
        try:
            return {"windows": raster.use(partial(raster.plan, extent))}
        except RefusedError as error:
            if error.status != 404:
                raise
            return None

    if not (planned := stored_json(order.name, link.name, (identity, extent.key), plan)):
        return None

    def piece(window: list[int]) -> Stored:
        def make(target: Path) -> Facts:
            raster.use(partial(raster.copy, Window(*window), target))
            return raster.facts

        return stored(order.name, link.name, (identity, window), ".tif", make)

    return [piece(window) for window in planned["windows"]]


class _Raster:
    """A provider's raster, which is opened only if the cache lacks a part of it."""

    def __init__(self, order: Order, link: Link) -> None:
        self.source, self.link = order.name, link
        self.crs = getattr(order.route, "crs", None)
        self.overview = getattr(order.route, "overview", None)
        self.whole = getattr(order.route, "whole", False) or link.suffix in (".zip", ".nc")
        self.remote: RemoteFile | None = None
        self.facts: Facts = {}

    def use(self, work: Callable[[Any], T]) -> T:
        """What `work` makes of the open raster."""
        if not is_downloaded(self.link):
            require_connection(self.source, self.link.name)
            try:
                if not self.whole:
                    return self._use_remote(work)
            except RangesRefusedError:
                self.whole = True
        return read_download(self.link, partial(self._use_local, work))

    def plan(self, extent: Extent, raster: Any) -> list[tuple[int, ...]]:
        """The windows that cover the extent."""
        side = max(1, isqrt(_VALUES_PER_PIECE // raster.count) // _BLOCK) * _BLOCK
        size = (raster.width, raster.height)
        windows = extent.windows(self._crs_of(raster), raster.transform, side, size)
        if self.remote:
            self.remote.expect(span for window in windows for span in _blocks(raster, window))
        return [window.flatten() for window in windows]

    def copy(self, window: Window, target: Path, raster: Any) -> None:
        """Write a window to `target`."""
        if self.remote:
            self.remote.load(_blocks(raster, window))
        values, nodata = raster.read(window=window), raster.nodata
        if MaskFlags.per_dataset in raster.mask_flag_enums[0]:
            values, nodata = np.where(raster.read_masks(window=window), values, np.nan), np.nan
        place = self._crs_of(raster), transform_of(window, raster.transform)
        write_piece(target, values, *place, nodata, scales=raster.scales, offsets=raster.offsets)

    def _crs_of(self, raster: Any) -> Any:
        if not (crs := self.crs or raster.crs):
            raise SourceError(f"{shown(self.link.url)} states no CRS. Give the route a `crs`.")
        return crs

    def _use_remote(self, work: Callable[[Any], T]) -> T:
        remote = self.remote = self.remote or RemoteFile(self.link)
        try:
            with self._opened("remote.tif", opener=remote.open, driver="GTiff") as raster:
                result = work(raster)
        except RasterioError as error:
            raise remote.failure or SourceError(
                f"{shown(self.link.url)} cannot be read as a GeoTIFF. Try again later."
            ) from error
        if remote.failure:
            raise remote.failure
        return result

    def _use_local(self, work: Callable[[Any], T], file: Stored) -> T:
        self.remote, self.facts = None, {"fetched": file.fetched}
        path = str(file.path)
        if self.link.suffix == ".zip":
            path = f"/vsizip/{file.path.as_posix()}/{only_member(file.path, '.tif', '.tiff')}"
        with self._opened(path) as raster:
            return work(raster)

    @contextmanager
    def _opened(self, path: str, **how: Any) -> Iterator[Any]:
        with ExitStack() as stack:
            stack.enter_context(gdal_turn())
            stack.enter_context(rasterio.Env(**_GDAL_SETTINGS))
            raster = stack.enter_context(rasterio.open(path, **how))
            if not raster.count:
                raise SourceError(
                    f"{shown(self.link.url)} holds several variables. A route needs one in a file."
                )
            if self.overview:
                if self.overview not in (factors := raster.overviews(1)):
                    raise SourceError(
                        f"{shown(self.link.url)} has no overview {self.overview} times as coarse."
                    )
                level = factors.index(self.overview)
                raster = stack.enter_context(rasterio.open(path, overview_level=level, **how))
            yield raster


def _blocks(raster: Any, window: Window) -> list[tuple[int, int]]:
    """The start and length in the file of each block that the window touches."""
    height, width = raster.block_shapes[0]
    (top, bottom), (left, right) = window.toranges()
    bands = raster.indexes if raster.profile.get("interleave") == "band" else [1]
    spans = [
        [raster.get_tag_item(f"BLOCK_{item}_{x}_{y}", "TIFF", band) for item in ("OFFSET", "SIZE")]
        for band in bands
        for y in range(top // height, -(-bottom // height))
        for x in range(left // width, -(-right // width))
    ]
    return [(int(start), int(length)) for start, length in spans if start and length]
