"""Features that name a catalog entry: fetched into the cache, they become ordinary local ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd

from geosae.errors import InputError
from geosae.features.recipe import Feature
from geosae.io.columns import matching_columns
from geosae.io.tables import read_table
from geosae.runtime.notices import counted, listing, warn
from geosae.sources.catalog.files import load_catalog
from geosae.sources.catalog.presets import preset_features
from geosae.sources.catalog.schema import Entry
from geosae.sources.earthengine.shares import covariates_of
from geosae.sources.extent import MARGIN_KM, Extent
from geosae.sources.fetch import Delivery, fetch
from geosae.sources.orders import Order, credits_of, place_order
from geosae.sources.periods import Period, months_later
from geosae.sources.transfer.batches import gather

if TYPE_CHECKING:
    from geosae.features.population import PopulationSettings

Record = dict[str, Any]

_CATALOG_KEYS = {"catalog", "preset", "year", "route", "options"}
# These describe a user's files. A fetched file is already scaled, dated and placed.
_FILE_KEYS = {"scale", "offset", "decode", "crs", "dates", "tiles", "layer", "lon", "lat", "kind"}
_KEYS_ON_SERVER = {"name", "kind", "stats", "unit", "classes", "bands", "start", "end"}


@dataclass(frozen=True)
class Fetched:
    """Settings that name local files only, and the origin of each feature from the catalog."""

    features: list[Feature]
    population: "PopulationSettings | None"
    sources: dict[str, Record]
    """By the feature's name, and under `population`."""


def expand_presets(features: Sequence[Feature], year: int | None) -> list[Feature]:
    """Replace each preset by its features, and give the survey's `year` to those with no dates.

    A feature of the user's takes the place of a preset's feature with the same name.
    """
    own = {feature.name for feature in features if not feature.preset}
    expanded: list[Feature] = []
    for feature in features:
        if not feature.preset:
            expanded.append(_dated(feature, year))
            continue
        place = f'[[features]] preset = "{feature.preset}"'
        if extra := set(_keys(feature)) - {"preset", "year"}:
            raise InputError(
                f"{place} takes `year` alone, not {listing(sorted(extra))}. To change one of its "
                "features, add a feature with the same name."
            )
        if (wanted := feature.year or year) is None:
            raise InputError(f"{place} needs a year. Add `year` there, or to [survey].")
        members = [Feature.parse(keys, place) for keys in preset_features(feature.preset, wanted)]
        expanded += [member for member in members if member.name not in own]
        own |= {member.name for member in members}
    return expanded


def check_catalog_feature(feature: Feature) -> None:
    """Refuse a feature that the catalog cannot give. Nothing is fetched."""
    complete = _with_defaults(feature)
    if not complete.path:
        _order(complete)


def check_catalog_population(population: "PopulationSettings", year: int | None = None) -> None:
    """Refuse a [population] that the catalog cannot give. Nothing is fetched."""
    _order(_as_feature(population, year))


def fetch_all(
    features: Sequence[Feature],
    population: "PopulationSettings | None",
    subareas: gpd.GeoDataFrame,
    year: int | None = None,
) -> Fetched:
    """Fetch whatever names a catalog entry. Offline, one error lists all that the cache lacks."""
    features = expand_presets(features, year)
    listed = [_with_defaults(feature) for feature in features if feature.catalog]
    people = _as_feature(population, year) if population and population.catalog else None
    wanted = [*listed, *filter(None, [people])]
    km2 = float(subareas.area.sum()) / 1e6 if wanted else 0
    orders = [None if feature.path else _order(feature, km2) for feature in wanted]
    around = cache(partial(Extent.around, subareas))

    def localise(feature: Feature, order: Order | None) -> tuple[Feature, Record]:
        entry = load_catalog().entry(str(feature.catalog))
        if order is None:
            local, record = _without_catalog(feature), credits_of(str(feature.catalog), entry)
        else:
            delivery = fetch(order, around(_margin_km(feature, entry)), subareas)
            local, record = _fetched_feature(feature, order, delivery), delivery.provenance
        _warn_of_vague_places(local, entry)
        return local, record

    done = gather(partial(localise, *pair) for pair in zip(wanted, orders, strict=True))
    if population and people:
        paths = done[-1][0].path or []
        local = {"path": paths[0], "catalog": None, "year": None, "route": None, "options": {}}
        population = population.model_copy(update=local)
    made = (local for local, _ in done)
    features = [next(made) if feature.catalog else feature for feature in features]
    return Fetched(features, population, {local.name: record for local, record in done})


def _keys(feature: Feature) -> dict[str, Any]:
    """The keys that the user has set."""
    fields = Feature.model_fields
    values = {key: getattr(feature, key) for key in feature.model_fields_set}
    return {
        k: v for k, v in values.items() if v != fields[k].get_default(call_default_factory=True)
    }


def _dated(feature: Feature, year: int | None) -> Feature:
    if not feature.catalog or feature.path or feature.year or feature.start or feature.end:
        return feature
    changes = load_catalog().entry(feature.catalog).cadence is not None
    return feature.model_copy(update={"year": year}) if changes and year else feature


def _with_defaults(feature: Feature) -> Feature:
    """The feature with the entry's kind, classes and default keys, and its year as dates."""
    entry, keys = load_catalog().entry(str(feature.catalog)), _keys(feature)
    place = f"[[features]] {feature.name}"
    if entry.kind == "boundaries":
        raise InputError(f"{place}: {feature.catalog} gives no covariates. {entry.notes}")
    if feature.path and entry.is_raster:
        raise InputError(f"{place} has both `path` and `catalog`. Keep one of them.")
    if keys.get("kind") == entry.kind:
        del keys["kind"]
    if not feature.path and (needless := sorted(_FILE_KEYS & set(keys))):
        raise InputError(
            f"{place}: the catalog settles {listing(needless)} for {feature.catalog}, whose values "
            f"come ready to use{f' in {entry.unit}' if entry.unit else ''}. Remove that."
        )
    if feature.year is not None and not 1900 <= feature.year <= 2200:
        raise InputError(f"{place}: year is {feature.year}. Write it in full, such as 2019.")
    defaults = {"kind": entry.kind, **entry.defaults}
    if feature.year:
        defaults |= {"start": feature.year, "end": feature.year}
    names = feature.classes if isinstance(feature.classes, list) else [*entry.classes]
    if entry.classes and not isinstance(feature.classes, dict) and set(names) <= set(entry.classes):
        keys["classes"] = {name: entry.classes[str(name)] for name in names}
    return Feature.parse(defaults | keys, place)


def _as_feature(population: "PopulationSettings", year: int | None) -> Feature:
    entry = load_catalog().entry(str(population.catalog))
    if (entry.kind, entry.unit) != ("count", "people"):
        counts = [n for n, e in load_catalog().entries.items() if e.unit == "people"]
        raise InputError(
            f"[population]: {population.catalog} counts no people. Use {listing(counts)}."
        )
    keys = population.model_dump(include=_CATALOG_KEYS) | {"name": "population"}
    return _with_defaults(_dated(Feature.parse(keys, "[population]"), year))


def _order(feature: Feature, km2: float = 0) -> Order:
    name = str(feature.catalog)
    bands = _bands(feature, load_catalog().entry(name))
    settings = {"route": feature.route, "options": feature.options, "km2": km2}
    order = place_order(name, _spans(feature), bands=list(bands.values()), **settings)  # type: ignore[arg-type]
    if order.reduced_on_server:
        possible = {"share", "majority"} if order.entry.classes else {"mean"}
        beyond = (set(_keys(feature)) - _KEYS_ON_SERVER - _CATALOG_KEYS) | (
            set(feature.stats or ()) - possible
        )
        if beyond or len(order.periods) > 1:
            raise InputError(
                f"[[features]] {feature.name}: Earth Engine reduces {name} on its servers, which "
                f"gives {' and '.join(sorted(possible))} for one year. Remove "
                f"{listing(sorted(beyond)) or 'the other years'}, or choose another route."
            )
    return order


def _bands(feature: Feature, entry: Entry) -> dict[str, str]:
    """The entry's bands that the feature asks for, by the names that it gives them."""
    numbered = dict(enumerate(entry.bands, start=1))
    asked = feature.bands or []
    pairs = asked.items() if isinstance(asked, dict) else ((None, band) for band in asked)
    named = [(name, str(numbered.get(band, band))) for name, band in pairs]  # type: ignore[arg-type]
    return {name or band: band for name, band in named}


def _spans(feature: Feature) -> list[Period]:
    """The days that the feature's summaries over time need. The first span is the main one."""
    windows = [Period(*window) for window in (feature.windows or {}).values()]
    if not (feature.start and feature.end):
        if feature.start or feature.end:
            raise InputError(
                f"[[features]] {feature.name} needs both `start` and `end`, or `year`."
            )
        return windows
    spans = [Period(feature.start, feature.end), *windows]
    if months := max([*(feature.lags or ()), *(feature.before_interview or ())], default=0):
        spans.append(Period(months_later(feature.start, -months), feature.end))
    if feature.normal:
        spans.append(Period.spanning(map(Period.year, feature.normal)))
    return spans


def _margin_km(feature: Feature, entry: Entry) -> float:
    """How far beyond the subareas the feature's statistics can reach."""
    reach = entry.reach_km if "distance" in (feature.stats or ()) else 0
    return max(MARGIN_KM, reach, *(feature.radius or ()), feature.nearest or 0)


def _without_catalog(feature: Feature, **changes: Any) -> Feature:
    keys = {key: value for key, value in _keys(feature).items() if key not in _CATALOG_KEYS}
    return Feature.parse(keys | changes, f"[[features]] {feature.name}")


def _fetched_feature(feature: Feature, order: Order, delivery: Delivery) -> Feature:
    files = list(delivery.files.values())
    paths = [file.path for file in files]
    units = dict.fromkeys(map(order.entry.unit_of, order.bands))
    unit = feature.unit or (next(iter(units)) if len(units) == 1 else None) or None
    bands = _bands(feature, order.entry) or {band: band for band in order.bands}
    if order.reduced_on_server:
        table = covariates_of(order, files[0], feature.stats, feature.classes, bands)
        return Feature(name=feature.name, path=[table.path], kind="table", unit=unit)
    dates = [period.first for period in delivery.files if period]
    timing: dict[str, Any] = {} if dates else {"start": None, "end": None}
    if not order.entry.is_raster:
        return _without_catalog(feature, path=paths, **timing)
    if len(dates) == 1 and not feature.over_time:
        timing = {"start": None, "end": None}
    elif dates:
        # A layer is dated by its first day, which may lie before the day that the user starts on.
        begun = [p.first for p in order.periods if p and feature.start and feature.start <= p.last]
        timing = {"dates": dates, "start": min(begun, default=None)}
    return _without_catalog(feature, path=paths, bands=bands, tiles=False, unit=unit, **timing)


def _warn_of_vague_places(feature: Feature, entry: Entry) -> None:
    if not entry.precision:
        return
    for path in map(Path, feature.path or ()):
        events = read_table(path, feature) if path.is_file() else pd.DataFrame()
        for column in matching_columns(events, entry.precision.column):
            vague = pd.to_numeric(events[column], errors="coerce").isin(entry.precision.vague)
            if vague.any() and entry.precision.column not in (feature.where or {}):
                warn(
                    f"{feature.name}: {counted(vague.sum(), 'event')} of {len(events):,} are located "
                    "only to a wide region, and lie at its capital or centre. To leave them out, add "
                    f"where = {{ {column} = {{ exclude = {entry.precision.vague} }} }}."
                )
