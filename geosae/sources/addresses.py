"""From a route's template to the addresses of the files that cover an extent."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import quote

import shapely

from geosae.sources.catalog.templates import fill, placeholders
from geosae.sources.countries import countries_of, country_called, country_code
from geosae.sources.extent import Box, Extent
from geosae.sources.indexes import tiles_listed
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.transfer.links import Link


class Address(NamedTuple):
    """A file to fetch."""

    link: Link
    square: Any = None
    """The outline of a tile whose name is computed, and which need not exist: it may be sea."""


def addresses(order: Order, extent: Extent, period: Period | None, band: str = "") -> list[Address]:
    """The files that hold one date and, where each band has its own, one band."""
    route = order.route
    values = {key: quote(str(value), safe="") for key, value in order.options.items()}
    values["band"] = band
    if period:
        year, month, day = period.first.isoformat().split("-")
        values |= {"year": year, "month": month, "day": day} | route.values_for(period.first.year)
    found = {}
    for country in country_values(order, extent):
        for tile, square in _tiles(order, extent, period, values | country):
            url = fill(route.url, values | country | tile)
            found[url] = Address(Link(url, route.credentials), square)
    return list(found.values())


def country_values(order: Order, extent: Extent) -> list[dict[str, str]]:
    """The placeholders of each country; one empty set for a route that needs no country."""
    index = getattr(order.route, "index", None)
    templates = getattr(order.route, "url", "") + (index.url + index.match if index else "")
    needed = placeholders(templates) & {"iso", "ISO", "country"}
    if not needed:
        return [{}]
    if not (named := str(order.options.get("country", "")).strip()):
        countries = [tuple(country) for country in countries_of(extent)]
    elif "country" in needed:
        countries = [tuple(country_called(named))]
    else:
        countries = [(country_code(named), "")]
    return [{"ISO": code, "iso": code.lower(), "country": name} for code, name in countries]


def _tiles(
    order: Order, extent: Extent, period: Period | None, values: dict[str, str]
) -> Iterator[tuple[dict[str, Any], Any]]:
    route = order.route
    if route.index:
        # File names write the spaces of a country's name in several ways.
        loose = {key: "[ _-]?".join(map(re.escape, text.split())) for key, text in values.items()}
        index = route.index.model_copy(
            update={"url": fill(route.index.url, values), "match": fill(route.index.match, loose)}
        )
        for tile in tiles_listed(order.name, index, extent, bool(period and period.recent)):
            yield {"tile": tile}, None
    elif route.tile_degrees:
        for box in extent.tiles(route.tile_degrees, route.tile_origin):
            yield tile_names(box, route.tile_origin), shapely.box(*box)
    else:
        yield {}, None


def tile_names(box: Box, origin: tuple[float, float]) -> dict[str, Any]:
    """A tile's south-west corner as providers write it, and its place in their grid.

    >>> tile_names((45, -21, 48, -18), (-180, 90))
    {'ns': 'S21', 'ew': 'E045', 'row': 37, 'column': 76}
    """
    west, south, east, north = box
    return {
        "ns": f"{'S' if south < 0 else 'N'}{abs(round(south)):02}",
        "ew": f"{'W' if west < 0 else 'E'}{abs(round(west)):03}",
        "row": round((origin[1] - north) / (east - west)) + 1,
        "column": round((west - origin[0]) / (east - west)) + 1,
    }
