"""OpenStreetMap for a small extent, from an Overpass server.

OSMnx builds the shapes. The request is ours, because OSMnx retries without end, and takes an
error page or a query that timed out for an empty or a whole answer.
"""

from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
from requests import Response

from geosae.runtime.extras import require
from geosae.sources.extent import Box, Extent
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.transfer.batches import gather
from geosae.sources.transfer.http import BadAnswerError, excerpt, exchange, read_bytes
from geosae.sources.transfer.store import Facts, Stored, derived, fetched
from geosae.sources.vectors.osm import joined_elements, nothing, selected

_TILE_DEGREES = 0.25
_QUERY_SECONDS = 180


def fetch_overpass(order: Order, extent: Extent) -> dict[Period | None, Stored]:
    """The entry's elements, asked for square by square."""
    require("osmnx", "osm")
    parts = gather(partial(_square, order, extent, box) for box in extent.tiles(_TILE_DEGREES))
    return {None: joined_elements(order, parts)}


def overpass_query(order: Order, box: Box) -> str:
    """The query for the entry's tags in a box, with the nodes that give each element its shape."""
    west, south, east, north = box
    filters = [
        f'["{key}"]' if values is True else f'["{key}"~"^({"|".join(values)})$"]'
        for key, values in order.entry.tags.items()
    ]
    wanted = "".join(f"nwr{one}({south},{west},{north},{east});" for one in filters)
    return f"[out:xml][timeout:{_QUERY_SECONDS}];({wanted});(._;>;);out;"


def _square(order: Order, extent: Extent, box: Box) -> Stored:
    query, url = overpass_query(order, box), f"{order.route.url.rstrip('/')}/interpreter"

    def fetch(target: Path) -> Facts:
        request = {"method": "POST", "data": {"data": query}, "patience": _QUERY_SECONDS + 30}
        content, elements = exchange(url, _whole_answer, **request)  # type: ignore[arg-type]
        target.write_bytes(content)
        return {"elements": elements}

    answer = fetched(order.name, f"the square at {box[1]}, {box[0]}", (url, query), ".osm", fetch)

    def shape(target: Path) -> None:
        found = _shapes(answer.path) if answer.facts["elements"] else None
        table = nothing(order, extent) if found is None else selected(order, extent, found)
        table.to_parquet(target)

    return derived(order.name, [answer], (extent.key, order.entry.kind), ".parquet", shape)


def _whole_answer(response: Response) -> tuple[bytes, int]:
    content = read_bytes(response)
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError:
        root = None
    if root is None or root.tag != "osm":
        raise BadAnswerError(f"its answer was not a whole OSM file ({excerpt(content)})")
    if remark := root.findtext("remark"):
        raise BadAnswerError(f"it gave up on the query ({excerpt(remark.encode())})")
    return content, sum(element.tag in ("node", "way", "relation") for element in root)


def _shapes(path: Path) -> gpd.GeoDataFrame | None:
    osmnx = require("osmnx", "osm")
    try:
        found = osmnx.features_from_xml(path)
    except osmnx._errors.InsufficientResponseError:
        return None  # The answer is whole, and none of its elements has a shape.
    return found.assign(element=[f"{kind}/{number}" for kind, number in found.index]).reset_index(
        drop=True
    )
