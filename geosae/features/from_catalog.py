"""Features that name a catalog entry: fetched into the cache, they become ordinary local ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geosae.errors import InputError
from geosae.features.catalog_orders import (
    ORDER_KEYS,
    dated,
    entry_of,
    keys_of,
    margin_km,
    named_bands,
    order_for,
    population_feature,
    with_defaults,
)
from geosae.features.check import check_recipe
from geosae.features.population import PopulationSettings
from geosae.features.recipe import Feature
from geosae.io.rasters.files import find_files
from geosae.io.tables.reading import read_table
from geosae.io.values.columns import matching_columns
from geosae.runtime.notices import listing, warn
from geosae.sources.catalog.presets import preset_features
from geosae.sources.earthengine.shares import covariates_of
from geosae.sources.extent import Extent
from geosae.sources.fetch import Files, fetch
from geosae.sources.orders import Order, credits_of
from geosae.sources.transfer.batches import gather

Record = dict[str, Any]


@dataclass(frozen=True)
class Fetched:
    """Settings that name local files, and the origin of each that came from the catalog."""

    features: list[Feature]
    population: PopulationSettings | None
    sources: dict[str, Record]
    """By the feature's name, and under `population`."""


def expand_presets(features: Sequence[Feature], year: int | None) -> list[Feature]:
    """Replace each preset by its features, and give the survey's `year` to those with no dates.

    A feature of the user's takes the place of a preset's feature with the same name. One that
    names an entry and the user's own file of it gets the entry's defaults.
    """
    taken = {feature.name for feature in features if not feature.preset}
    expanded: list[Feature] = []
    for feature in features:
        if feature.preset:
            expanded += [member for member in _members(feature, year) if member.name not in taken]
            taken |= {member.name for member in expanded}
        elif feature.catalog:
            expanded.append(with_defaults(feature) if feature.path else dated(feature, year))
        else:
            expanded.append(feature)
    return expanded


def check_catalog_feature(feature: Feature) -> None:
    """Refuse a feature that the catalog cannot give. Nothing is fetched."""
    complete = with_defaults(feature)
    if not complete.path:
        order_for(complete)
        check_recipe(complete)


def check_catalog_population(population: PopulationSettings, year: int | None = None) -> None:
    """Refuse a [population] that the catalog cannot give. Nothing is fetched."""
    order_for(population_feature(population, year))


def fetch_all(
    features: Sequence[Feature],
    population: PopulationSettings | None,
    subareas: gpd.GeoDataFrame,
    year: int | None = None,
    interviews: pd.Series | None = None,
) -> Fetched:
    """Fetch whatever names a catalog entry. Offline, one error lists all that the cache lacks.

    `interviews` are the households' dates, for windows before the interview.
    """
    features = expand_presets(features, year)
    wanted = [with_defaults(feature) for feature in features if feature.catalog]
    if population and population.catalog:
        wanted.append(population_feature(population, year))
    days = pd.to_datetime(pd.Series() if interviews is None else interviews).dropna()
    months, km2 = sorted(set(days.dt.strftime("%Y-%m"))), subareas["area_km2"].sum()
    orders = [None if feature.path else order_for(feature, km2, months) for feature in wanted]
    around = cache(partial(Extent.around, subareas))

    def localise(feature: Feature, order: Order | None) -> tuple[Feature, Record]:
        if order is None:
            local, record = feature, credits_of(str(feature.catalog), entry_of(feature))
        else:
            delivery = fetch(order, around(margin_km(feature)), subareas)
            local, record = _local(feature, order, delivery.files), delivery.provenance
        _warn_of_vague_places(local)
        return local, record

    # Routes with an account go first, so that a missing one stops the run before long downloads.
    open_to_all = [not (order and order.route.account) for order in orders]
    turns = sorted(range(len(wanted)), key=open_to_all.__getitem__)
    outcomes = gather(partial(localise, wanted[turn], orders[turn]) for turn in turns)
    done = [outcomes[turns.index(number)] for number in range(len(wanted))]
    made = (local for local, _ in done)
    features = [next(made) if feature.catalog else feature for feature in features]
    if population and population.catalog:
        population = PopulationSettings(path=next(made).path)
    return Fetched(features, population, {local.name: record for local, record in done})


def _members(preset: Feature, year: int | None) -> list[Feature]:
    place = f'[[features]] preset = "{preset.preset}"'
    if extra := set(keys_of(preset)) - {"preset", "year"}:
        raise InputError(
            f"{place} takes `year` alone, not {listing(sorted(extra))}. To change one of its "
            "features, add a feature with the same name."
        )
    if (year := preset.year or year) is None:
        raise InputError(f"{place} needs a year. Add `year` there, or to [survey].")
    return [Feature.parse(keys, place) for keys in preset_features(str(preset.preset), year)]


def _local(feature: Feature, order: Order, files: Files) -> Feature:
    """The feature on the fetched files. It keeps `catalog`, as the name of its source."""
    keys = {key: value for key, value in keys_of(feature).items() if key not in ORDER_KEYS}
    keys["path"] = [file.path for file in files.values()]
    bands = named_bands(feature) or dict(zip(order.bands, order.bands, strict=True))
    dates = [period.first for period in files if period]
    if order.reduced_on_server:
        (means,) = files.values()
        table = covariates_of(order, means, feature.stats, feature.classes, bands)
        keys = {"name": feature.name, "catalog": order.name, "path": table.path, "kind": "table"}
        keys["unit"] = feature.unit or ("share" if order.entry.classes else order.entry.unit)
    elif order.entry.is_raster:
        renamed = bands if isinstance(feature.bands, dict) else None
        keys |= {"bands": renamed, "tiles": False, "start": None, "end": None}
        if dates and feature.start and (len(dates) > 1 or feature.is_series):
            # A layer is dated by its first day, which may lie before the user's first.
            begins = min(p.first for p in order.periods if p and feature.start <= p.last)
            keys |= {"dates": dates, "start": min(begins, feature.start), "end": feature.end}
    elif not dates:
        keys |= {"start": None, "end": None}
    return Feature.parse(keys, feature.title)


def _warn_of_vague_places(feature: Feature) -> None:
    precision = entry_of(feature).precision
    if not precision or matching_columns(feature.where or {}, precision.column):
        return
    for file in find_files(feature.path or []):
        events = _rows_of(file, feature)
        for column in matching_columns(events, precision.column):
            if vague := pd.to_numeric(events[column], errors="coerce").isin(precision.vague).sum():
                warn(
                    f"{feature.title}: {vague:,} of its {len(events):,} events are located only to "
                    "a wide region, and lie at its capital or centre. To leave them out, add "
                    f"where = {{ {column} = {{ exclude = {precision.vague} }} }}."
                )


def _rows_of(file: Path, feature: Feature) -> pd.DataFrame:
    if file.suffix == ".parquet":
        return pd.read_parquet(file)
    try:
        return read_table(file, feature)
    except InputError:
        return pd.DataFrame()  # Not a table. If it is no map either, measuring it says so.
