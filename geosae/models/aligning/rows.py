"""The population's rows, in an order that does not depend on the user's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from geosae.io.values.columns import find_column
from geosae.io.values.ids import match_ids
from geosae.models.aligning.table import Table
from geosae.models.data import Population, Survey
from geosae.models.problem import Floats, Ints, Sample, Units
from geosae.runtime.notices import counted, listing, warn

# Rows with more people than this, on average, are not households.
_LARGEST_HOUSEHOLD = 50


def named_columns(population: Population, columns: list[str], source: str) -> list[str]:
    """The columns that `population` names, as the table spells them."""
    roles = ("area", "subarea", "size", "households", "region", "poverty_line", "cluster")
    names = [getattr(population, role) for role in roles]
    names += [*population.covariates, *(population.coordinates or ())]
    return list(dict.fromkeys(find_column(columns, name, source) for name in names if name))


def sorted_rows(population: Population, table: Table, area: Ints) -> tuple[Table, Units]:
    """The table with its order, and its rows without covariates."""
    ids = None
    if population.subarea:
        within, ids = table.codes(population.subarea)
        if len(ids) < len(area):
            _refuse_repeats(population, table, within, ids)
    else:
        used = table.frame[named_columns(population, list(table.frame), table.source)]
        within = pd.util.hash_pandas_object(used, index=False).to_numpy()
    order = np.argsort(within)
    order = order[np.argsort(area[order], kind="stable")]
    table, area = replace(table, used=order), area[order]
    size = table.amounts(population.size or population.households)
    # In an area with nobody in it, every row counts alike.
    weight = np.where(np.bincount(area, size)[area] > 0, size, 1.0)
    return table, Units(
        x=np.empty((len(area), 0)),
        area=area,
        size=size,
        share=weight / np.bincount(area, weight)[area],
        households=table.amounts(population.households),
        ids=None if ids is None else ids[within[order]],
        line=table.complete(population.poverty_line) if population.poverty_line else None,
    )


def _refuse_repeats(population: Population, table: Table, codes: Ints, ids: pd.Index) -> None:
    assert population.subarea is not None
    areas = table.ids(population.area).groupby(codes).unique()[np.bincount(codes) > 1]
    straddling = [
        f"{ids[code]} (in {listing(found)})" for code, found in areas.items() if len(found) > 1
    ]
    if straddling:
        table.fail(
            population.subarea,
            f"puts subareas in more than one area: {listing(straddling, most=5)}. A subarea lies "
            "in exactly one: cut it at the border, and give each part its own id and people.",
        )
    table.fail(
        population.subarea,
        f"repeats {listing(ids[areas.index])}, whose people would count twice. Keep one row for "
        "each subarea. If the rows are a census's households, name this column as cluster.",
    )


def with_households(population: Population, units: Units, sample: Sample, census: bool) -> Units:
    """Fill in the number of households, or of people, that the population leaves out."""
    mean_size = np.average(sample.size, weights=sample.design_weight)
    if population.households:
        return units if population.size else replace(units, size=units.size * mean_size)
    one_row = len(units.area) == units.area[-1] + 1
    if census and not one_row:
        if units.size.mean() <= _LARGEST_HOUSEHOLD:
            return replace(units, counted=len(units.area) >= len(sample.y))
        warn(
            f"The population's rows hold {units.size.mean():,.0f} people on average, so each was "
            "taken as many households. If they are subareas, name subarea in both tables."
        )
    households = units.size / mean_size
    known = population.size is not None and households.sum() >= len(sample.y)
    return replace(units, households=households, counted=bool(known))


def check_people(population: Population, table: Table, people: Floats, areas: pd.Index) -> None:
    """Refuse a population of nobody, and name the areas that are empty."""
    name = population.size or population.households
    if name and not people.any():
        table.fail(name, "is zero in every row. Name the column that counts the people.")
    if len(empty := areas[people == 0]):
        warn(
            f"Nobody lives in {counted(len(empty), 'area')} ({listing(empty)}). The estimate for "
            "such an area weighs all its rows alike."
        )


def read_regions(
    population: Population, table: Table, area: Ints, areas: pd.Index
) -> tuple[Ints | None, pd.Index | None]:
    """The region of each area, and the regions' ids."""
    if not population.region:
        return None, None
    codes, regions = table.codes(population.region)
    region = np.empty(len(areas), np.intp)
    region[area] = codes
    if len(split := areas[np.unique(area[region[area] != codes])]):
        table.fail(
            population.region,
            f"puts {listing(split)} in more than one region. Give each area one region; areas of "
            "different regions need different ids.",
        )
    return region, regions


@dataclass(frozen=True, eq=False)
class CensusClusters:
    """Gives a census's clusters the survey's codes, and further codes where it missed them."""

    column: str
    sampled: pd.Index

    @classmethod
    def of(cls, population: Population, survey: Survey, households: Table) -> Self | None:
        """None unless the population names its clusters."""
        if not population.cluster:
            return None
        if not survey.cluster:
            households.fail(
                population.cluster, "is the population's cluster. Name the survey's too."
            )
        return cls(population.cluster, households.codes(survey.cluster)[1])

    def codes(self, table: Table) -> Ints:
        """A code for each used row."""
        own, ids = table.codes(self.column)
        found = ids.get_indexer(match_ids(self.sampled.to_series(), ids))
        renumbered = len(self.sampled) + np.arange(len(ids))
        renumbered[found[found >= 0]] = np.flatnonzero(found >= 0)
        return renumbered[own]

    def warn_of_unmatched(self, codes: Ints) -> None:
        """Name the survey's clusters that are not among `codes`."""
        if len(lacking := self.sampled.delete(np.unique(codes[codes < len(self.sampled)]))):
            warn(
                f"The population's {self.column!r} lacks {counted(len(lacking), 'cluster')} of the "
                f"survey ({listing(lacking)}), whose own effects therefore go unused."
            )
