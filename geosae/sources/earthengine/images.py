"""What Earth Engine holds for an order, and the expression for each of its layers."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import shapely
from rasterio import Affine
from rasterio.crs import CRS

from geosae.errors import SourceError
from geosae.runtime.notices import warn
from geosae.sources.catalog.routes import Band
from geosae.sources.catalog.templates import fill
from geosae.sources.earthengine.session import ask
from geosae.sources.extent import Extent
from geosae.sources.orders import Order
from geosae.sources.periods import Period
from geosae.sources.transfer.store import fetched_json


@dataclass(frozen=True)
class Holdings:
    """The dates that have images over the extent, and the grid on which they are stored."""

    periods: list[Period | None]
    projection: dict[str, Any]
    """In Earth Engine's terms: `crs` or `wkt`, and `transform`."""
    crs: CRS

    @property
    def transform(self) -> Affine:
        """From pixels to coordinates."""
        return Affine(*self.projection["transform"])


def recipe(order: Order, extent: Extent) -> tuple[Any, ...]:
    """All that decides a layer's values but its date, for cache keys."""
    route = order.route.model_dump(include={"asset", "by_year", "composite", "quality", "crs"})
    return route, list(order.storage().items()), order.options, extent.key


def holdings(order: Order, extent: Extent) -> Holdings:
    """Ask what there is. A composite has no grid of its own, so that of its images is used."""

    def inquire(ee: Any) -> dict[str, Any]:
        collections = [_collection(ee, order, extent, period) for period in order.periods]
        counts = ee.List([collection.size() for collection in collections]).getInfo()
        filled = [collection for collection, n in zip(collections, counts, strict=True) if n]
        if not filled:
            return {}
        band = ee.Image(filled[0].first()).select([order.route.band(order.bands[0]).source])
        return {"counts": counts, "projection": band.projection().getInfo()}

    what = order.describe(order.periods[0] and Period.spanning(filter(None, order.periods)))
    key = (recipe(order, extent), order.periods)
    recent = any(period and period.recent for period in order.periods)
    answer = fetched_json(order.name, what, key, partial(ask, inquire), provisional=recent)
    counts = dict(zip(order.periods, answer.get("counts", []), strict=False))
    order.report_gaps([period for period in order.periods if not counts.get(period)])
    for period, count in counts.items():
        _check_whole(order, period, count)
    projection = answer["projection"]
    crs = CRS.from_user_input(order.route.crs or projection.get("crs") or projection["wkt"])
    return Holdings([period for period in counts if counts[period]], projection, crs)


def layer_image(ee: Any, order: Order, extent: Extent, period: Period | None) -> Any:
    """The order's bands for one date: masked, scaled and composited, in that order."""
    collection = _collection(ee, order, extent, period)
    composites = []
    for name, band in order.storage().items():
        images = collection.map(lambda image, band=band: _prepared(order, band, image))
        composites.append(getattr(images, band.composite or order.route.composite)().rename([name]))
    return ee.Image.cat(composites)


def _collection(ee: Any, order: Order, extent: Extent, period: Period | None) -> Any:
    route = order.route
    asset = fill(route.asset, route.values_for(period.first.year) if period else {})
    if route.single_image:
        return ee.ImageCollection([ee.Image(asset)])
    boxes = shapely.MultiPolygon([shapely.box(*box) for box in extent.boxes])
    collection = ee.ImageCollection(asset).filterBounds(geometry(ee, boxes))
    return collection.filterDate(str(period.first), str(period.after)) if period else collection


def geometry(ee: Any, shape: Any) -> Any:
    """A shape in longitude and latitude, whose edges stay straight."""
    return ee.Geometry(shapely.geometry.mapping(shape), "EPSG:4326", False)


def _prepared(order: Order, band: Band, image: Any) -> Any:
    stored = values = image.select([band.source])
    if rule := order.route.quality:
        values = _masked(values, image.select([rule.band]), rule.min, rule.max)
    if band.valid_range:
        values = _masked(values, stored, *band.valid_range)
    if band.nodata is not None:
        values = values.updateMask(stored.neq(band.nodata))
    if band.scale is not None:
        values = values.multiply(band.scale)
    if band.offset is not None:
        values = values.add(band.offset)
    if band.above:
        values = values.subtract(order.options[band.above]).max(0)
    return values


def _masked(values: Any, test: Any, low: float, high: float) -> Any:
    if low > float("-inf"):
        values = values.updateMask(test.gte(low))
    return values.updateMask(test.lte(high)) if high < float("inf") else values


def _check_whole(order: Order, period: Period | None, count: int) -> None:
    if not (period and order.route.images and count):
        return
    expected = (period.after - period.first).days
    expected = expected if order.route.images == "daily" else order.route.images
    if count < expected:
        found = f"Earth Engine has {count} of the {expected} images of {order.name} for {period}"
        if any(
            (band.composite or order.route.composite) == "sum" for band in order.storage().values()
        ):
            raise SourceError(f"{found}, so their sum would be too low. Choose an earlier `end`.")
        warn(f"{found}.")
