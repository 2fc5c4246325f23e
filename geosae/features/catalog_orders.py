"""From a feature that names a catalog entry to the order for its data. Nothing is fetched here."""

from collections.abc import Sequence
from typing import Any

from geosae.errors import InputError
from geosae.features.periods import periods_of
from geosae.features.population import PopulationSettings
from geosae.features.recipe import Feature
from geosae.runtime.notices import listing
from geosae.sources.catalog.files import load_catalog
from geosae.sources.catalog.schema import Entry
from geosae.sources.extent import MARGIN_KM
from geosae.sources.orders import Order, place_order
from geosae.sources.periods import Period

ORDER_KEYS = {"year", "route", "options"}
# These describe a user's files. A fetched file is already scaled, dated and placed.
_FILE_KEYS = {"scale", "offset", "decode", "crs", "dates", "tiles", "layer", "lon", "lat", "kind"}
_KEYS_ON_SERVER = {"name", "catalog", "kind", "stats", "unit", "classes", "bands", "start", "end"}
_STATS_OF_COLUMNS = {"sum", "mean", "min", "max"}


def keys_of(feature: Feature) -> dict[str, Any]:
    """The keys that have been set."""
    return {key: getattr(feature, key) for key in feature.model_dump(exclude_defaults=True)}


def entry_of(feature: Feature) -> Entry:
    """The entry that the feature names."""
    return load_catalog().entry(str(feature.catalog))


def dated(feature: Feature, year: int | None) -> Feature:
    """The feature with the survey's year, if its data change and it has no dates of its own."""
    if feature.year or feature.start or feature.end or not (year and entry_of(feature).cadence):
        return feature
    return feature.model_copy(update={"year": year})


def with_defaults(feature: Feature) -> Feature:
    """The feature with the entry's kind, classes and default keys, and its year as dates."""
    entry, keys = entry_of(feature), keys_of(feature)
    _refuse_needless_keys(feature, entry)
    defaults = {"kind": entry.kind, **entry.defaults}
    if feature.year:
        defaults |= {"start": feature.year, "end": feature.year}
    if feature.stats and not _STATS_OF_COLUMNS & set(feature.stats):
        defaults.pop("columns", None)
    if feature.normal:
        defaults["over_time"] = ["mean", "anomaly"]
    names = feature.classes or [*entry.classes]
    if entry.classes and isinstance(names, list) and set(names) <= set(entry.classes):
        keys["classes"] = {name: entry.classes[str(name)] for name in names}
    return Feature.parse(defaults | keys, feature.title)


def population_feature(population: PopulationSettings, year: int | None) -> Feature:
    """The feature that fetches the counts of `[population]`."""
    keys = population.model_dump(include={"catalog", *ORDER_KEYS}) | {"name": "population"}
    feature = Feature.parse(keys, "[population]")
    if entry_of(feature).unit != "people":
        counts = [name for name, entry in load_catalog().entries.items() if entry.unit == "people"]
        raise InputError(
            f"[population]: {feature.catalog} counts no people. Use {listing(counts)}."
        )
    return with_defaults(dated(feature, year))


def order_for(feature: Feature, km2: float = 0, interview_months: Sequence[str] = ()) -> Order:
    """The order for a feature that has its defaults. `km2` is the size of the country."""
    order = place_order(
        str(feature.catalog),
        _spans(feature, interview_months),
        route=feature.route,
        bands=list(named_bands(feature).values()),
        options=feature.options,
        km2=km2,
    )
    if order.reduced_on_server:
        possible = {"share", "majority"} if order.entry.classes else {"mean"}
        beyond = set(keys_of(feature)) - _KEYS_ON_SERVER - ORDER_KEYS
        beyond |= set(feature.stats or ()) - possible
        if beyond or len(order.periods) > 1:
            raise InputError(
                f"{feature.title}: Earth Engine reduces {order.name} on its servers, which gives "
                f"{' and '.join(sorted(possible))} for one year. Remove "
                f"{listing(sorted(beyond)) or 'the other years'}, or choose another route."
            )
    return order


def named_bands(feature: Feature) -> dict[str, str]:
    """The entry's bands that the feature asks for, by the names that it gives them."""
    numbered: dict[int | str, str] = dict(enumerate(entry_of(feature).bands, start=1))
    if isinstance(feature.bands, dict):
        return {name: numbered.get(band, str(band)) for name, band in feature.bands.items()}
    names = [numbered.get(band, str(band)) for band in feature.bands or ()]
    return dict(zip(names, names, strict=True))


def margin_km(feature: Feature) -> float:
    """How far beyond the subareas the feature's statistics can reach."""
    reach = entry_of(feature).reach_km if "distance" in (feature.stats or ()) else 0
    return max(MARGIN_KM, reach, *(feature.radius or ()), feature.nearest or 0)


def _refuse_needless_keys(feature: Feature, entry: Entry) -> None:
    if entry.kind == "boundaries":
        raise InputError(f"{feature.title}: {feature.catalog} gives no covariates. {entry.notes}")
    if feature.path and entry.is_raster:
        raise InputError(f"{feature.title} has both `path` and `catalog`. Keep one of them.")
    if feature.year is not None and not 1900 <= feature.year <= 2200:
        raise InputError(f"{feature.title}: year is {feature.year}. Write it in full, like 2019.")
    needless = _FILE_KEYS & set(keys_of(feature)) - (
        {"kind"} if feature.kind == entry.kind else set()
    )
    if needless and not feature.path:
        raise InputError(
            f"{feature.title}: remove {listing(sorted(needless))}. The values of {feature.catalog} "
            f"come ready to use{f' ({entry.unit})' if entry.unit else ''}."
        )
    if feature.is_series and not (entry.cadence or feature.path):
        raise InputError(
            f"{feature.title}: {feature.catalog} has one date only. Remove its summaries over time."
        )


def _spans(feature: Feature, interview_months: Sequence[str]) -> list[Period]:
    """The days that the feature's summaries over time need. The first span is the main one."""
    if not (feature.start or feature.end):
        return []
    if not (feature.start and feature.end):
        raise InputError(f"{feature.title} needs both `start` and `end`, or `year`.")
    periods = periods_of(feature, interview_months)
    spans = [
        Period(period.first, period.last) for period in periods if period.first and period.last
    ]
    return [*spans, Period.spanning(map(Period.year, feature.normal))] if feature.normal else spans
