"""Rasters that are files on a server, found by an address template or a STAC search."""

from collections.abc import Callable
from functools import partial

from geosae.errors import SourceError
from geosae.sources.addresses import Address, addresses
from geosae.sources.catalog.templates import placeholders
from geosae.sources.extent import Extent
from geosae.sources.indexes import warn_of_uncovered
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.rasters.cutouts import cut_out
from geosae.sources.rasters.layers import Makings, assemble
from geosae.sources.rasters.pieces import Piece
from geosae.sources.rasters.stac import search
from geosae.sources.transfer.batches import fetch_each, gather
from geosae.sources.transfer.credentials import shown
from geosae.sources.transfer.links import Link
from geosae.sources.transfer.store import Stored

Found = dict[Period | None, dict[str, list[Address]]]
"""The files of each date and each of the provider's bands."""


def fetch_rasters(order: Order, extent: Extent) -> dict[Period | None, Stored]:
    """A GeoTIFF for each date."""
    storage = order.storage()
    sources = {name: str(band.source) for name, band in storage.items()}
    quality = order.route.quality.band if order.route.quality else None
    needed = list(dict.fromkeys(filter(None, [*sources.values(), quality])))
    found = (search if order.route.type == "stac" else _by_template)(order, extent, needed)
    files = [file for bands in found.values() for some in bands.values() for file in some]
    links = {file.link.url: file.link for file in files}
    cut = fetch_each(_cut_out, (order, extent), links.values(), f"Fetching {order.name}")
    windows = dict(zip(links, cut, strict=True))
    _report_absent(order, extent, [file for file in files if windows[file.link.url] is None])

    def pieces(period: Period | None, source: str) -> list[Piece]:
        number = _band_number(order, period, source)
        near = (windows[file.link.url] or () for file in found[period][source])
        return [Piece(window, number) for some in near for window in some]

    makings = {
        period: Makings(
            {name: pieces(period, source) for name, source in sources.items()},
            storage,
            pieces(period, quality) if quality else [],
        )
        for period in found
        if all(pieces(period, source) for source in needed)
    }
    return assemble(order, makings)


def _cut_out(shared: tuple[Order, Extent], link: Link) -> list[Stored] | None:
    return cut_out(*shared, link)


def _by_template(order: Order, extent: Extent, sources: list[str]) -> Found:
    def of_date(period: Period | None) -> dict[str, list[Address]]:
        if _file_per_band(order):
            return {source: addresses(order, extent, period, source) for source in sources}
        return dict.fromkeys(sources, addresses(order, extent, period))

    steps: list[Callable[[], dict[str, list[Address]]]]
    steps = [partial(of_date, period) for period in order.periods]
    return dict(zip(order.periods, gather(steps), strict=True))


def _placeholders(order: Order) -> set[str]:
    index = order.route.index
    return placeholders(order.route.url + (index.url + index.match if index else ""))


def _file_per_band(order: Order) -> bool:
    return "band" in _placeholders(order)


def _band_number(order: Order, period: Period | None, source: str) -> int:
    """A file holds one band of one date, a year's months or days, or all bands of one date."""
    if order.route.type == "stac":
        return 1
    if period and order.entry.cadence == "month" and "month" not in _placeholders(order):
        return period.first.month
    if period and order.entry.cadence == "day" and "day" not in _placeholders(order):
        return period.first.day if "month" in _placeholders(order) else int(f"{period.first:%j}")
    if _file_per_band(order):
        return 1
    return int(source) if source.isdecimal() else order.entry.bands.index(source) + 1


def _report_absent(order: Order, extent: Extent, absent: list[Address]) -> None:
    squares = {file.square for file in absent if file.square}
    warn_of_uncovered(order.name, sum(map(extent.share_in, squares)))
    expected = [file.link for file in absent if not file.square]
    if expected and not (order.entry.gaps and order.route.type == "url"):
        raise SourceError(
            f"{shown(expected[0].url)} does not exist. The provider may not have published it "
            "yet, or may have moved it."
        )
