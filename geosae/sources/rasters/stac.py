"""Searching a STAC API."""

import re
from collections.abc import Iterator
from datetime import date
from functools import partial
from typing import Any

import shapely

from geosae.errors import SourceError
from geosae.runtime.notices import listing, warn
from geosae.sources.addresses import Address
from geosae.sources.extent import Box, Extent
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.transfer.batches import gather
from geosae.sources.transfer.credentials import shown
from geosae.sources.transfer.http import exchange, json_with
from geosae.sources.transfer.links import Link
from geosae.sources.transfer.store import fetched_json

Item = dict[str, Any]

_PAGE_SIZE = 250


def search(
    order: Order, extent: Extent, assets: list[str]
) -> dict[Period | None, dict[str, list[Address]]]:
    """The files of each date and asset. An item belongs to the date in which it begins."""
    years = dict.fromkeys(period and Period.year(period.first.year) for period in order.periods)
    searches = (partial(_items, order, box, year) for year in years for box in extent.boxes)
    newest = {
        found[1]: item
        for item in sorted((i for some in gather(searches) for i in some), key=lambda i: i["id"])
        if (found := re.match(order.route.ids, item["id"]))
        and extent.shape.intersects(shapely.from_wkt(item["outline"]))
    }
    by_date = {
        period: [item for item in newest.values() if _begins_in(item, period)]
        for period in order.periods
    }
    most = max(map(len, by_date.values()))
    if short := [period for period, items in by_date.items() if 0 < len(items) < most]:
        warn(f"{order.name} lacks some tiles for {listing(short)}. Other dates are used there.")
    return {
        period: {asset: [_address(order, item, asset) for item in items] for asset in assets}
        for period, items in by_date.items()
    }


def _begins_in(item: Item, period: Period | None) -> bool:
    return period is None or period.first <= date.fromisoformat(item["date"]) <= period.last


def _address(order: Order, item: Item, asset: str) -> Address:
    if asset not in item["assets"]:
        raise SourceError(
            f"The item {item['id']} has no asset {asset!r}, only {listing(item['assets'], 20)}."
        )
    return Address(Link(item["assets"][asset], sign=order.route.sign))


def _items(order: Order, box: Box, year: Period | None) -> list[Item]:
    url = f"{order.route.url.rstrip('/')}/search"
    query: dict[str, Any] = {"collections": [order.route.collection], "bbox": list(box)}
    if year:
        query["datetime"] = f"{year.first}T00:00:00Z/{year.last}T23:59:59Z"
    return fetched_json(
        order.name,
        f"the list of files for {order.describe(year)}",
        (url, query),
        lambda: [_essentials(item) for item in _all_pages(url, query | {"limit": _PAGE_SIZE})],
        provisional=bool(year and year.recent),
    )


def _all_pages(url: str, query: dict[str, Any]) -> Iterator[Item]:
    request: dict[str, Any] | None = {"url": url, "method": "POST", "json": query}
    asked, received, matched = [], 0, 0
    while request:
        if request in asked:
            raise SourceError(
                f"{shown(url)} leads back to a page that it has sent. Try again later."
            )
        asked.append(request)
        page = exchange(read=json_with("features"), **request)
        received += len(page["features"])
        matched = matched or page.get("numberMatched") or page.get("context", {}).get("matched", 0)
        yield from page["features"]
        following = [link for link in page.get("links", []) if link.get("rel") == "next"]
        request = _request_of(following[0], query) if following else None
    if received < (matched or 0):
        raise SourceError(f"{shown(url)} sent {received} of its {matched} items. Try again later.")


def _request_of(link: dict[str, Any], query: dict[str, Any]) -> dict[str, Any]:
    if link.get("method", "GET") == "GET":
        return {"url": link["href"]}
    body = link.get("body", query)
    return {
        "url": link["href"],
        "method": "POST",
        "json": query | body if link.get("merge") else body,
    }


def _essentials(item: Item) -> Item:
    properties = item["properties"]
    return {
        "id": item["id"],
        "date": (properties.get("start_datetime") or properties["datetime"])[:10],
        "outline": shapely.make_valid(shapely.geometry.shape(item["geometry"])).wkt,
        "assets": {name: asset["href"] for name, asset in item["assets"].items()},
    }
