"""Checks a survey against a population, and turns both into a `Problem`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from geosae.errors import InputError
from geosae.io.columns import as_numbers, as_outcome, find_column
from geosae.io.ids import as_ids, match_ids
from geosae.models.data import Population, Survey
from geosae.models.indicators import IndicatorRequest, parse_indicators
from geosae.models.problem import Floats, Ints, Problem, Sample, Units
from geosae.runtime.notices import counted, listing, warn

SURVEY, POPULATION = "the survey", "the population"


def align(survey: Survey, population: Population, indicators: IndicatorRequest = None) -> Problem:
    """Build the arrays that estimators work on."""
    area, areas = pd.factorize(_ids(population.data, population.area, POPULATION), sort=True)
    order = np.argsort(area, kind="stable")
    rows, area = population.data.iloc[order], area[order]
    households = _usable_rows(survey)
    sample = _sample(survey, households, areas)
    by_subarea = survey.subarea is not None and population.subarea is not None
    level = "area" if survey.variance else "subarea" if by_subarea else "census"

    names = list(population.covariates)
    x = pd.get_dummies(rows[names], prefix_sep="=", drop_first=True, dtype=float)
    x = x.astype(float).fillna(x.median())
    size = _numbers(rows, population.size, POPULATION)
    counts = np.ones(len(rows))
    if level == "subarea":
        counts = size / np.average(sample.size, weights=sample.design_weight)
    empty = np.bincount(area, size) == 0
    weight = np.where(empty[area], 1.0, size)
    units = Units(
        x=x.to_numpy(),
        area=area,
        size=size,
        share=weight / np.bincount(area, weight)[area],
        households=_numbers(rows, population.households, POPULATION)
        if population.households
        else counts,
        ids=pd.Index(_ids(rows, population.subarea, POPULATION)) if population.subarea else None,
        line=None if sample.line is None else np.full(len(rows), np.median(sample.line)),
        coordinates=rows[list(population.coordinates)].to_numpy(float)
        if population.coordinates
        else None,
    )
    problem = Problem(
        level=level,  # type: ignore[arg-type]
        sample=sample,
        units=units,
        areas=areas,
        covariates=tuple(x.columns),
        indicators=parse_indicators(indicators, has_line=sample.line is not None),
        neighbours=_neighbours(population, areas),
    )
    if population.region:
        region, regions = pd.factorize(_ids(rows, population.region, POPULATION), sort=True)
        problem = replace(
            problem, region=region[np.searchsorted(area, np.arange(len(areas)))], regions=regions
        )
    if level == "subarea":
        place, links = _links(survey, households, problem)
        return replace(
            problem, links=links, sample=replace(sample, place=place, x=(links @ units.x)[place])
        )
    if level == "area" or not set(names) <= set(households):
        return replace(
            problem, sample=replace(sample, x=(problem.averaging @ units.x)[sample.area])
        )
    own = pd.get_dummies(households[names], prefix_sep="=", dtype=float).reindex(
        columns=x.columns, fill_value=0.0
    )
    return replace(problem, sample=replace(sample, x=own.to_numpy(float)))


def _usable_rows(survey: Survey) -> pd.DataFrame:
    missing = survey.data[find_column(survey.data, survey.outcome, SURVEY)].isna()
    if missing.any():
        warn(f"Left out {counted(missing.sum(), 'survey row')} with no {survey.outcome!r}.")
    return survey.data[~missing]


def _sample(survey: Survey, rows: pd.DataFrame, areas: pd.Index) -> Sample:
    def optional(name: str | None) -> Floats | None:
        return _numbers(rows, name, SURVEY) if name else None

    def codes(name: str | None, default: Ints) -> Ints:
        return pd.factorize(_ids(rows, name, SURVEY), sort=True)[0] if name else default

    stated = _ids(rows, survey.area, SURVEY)
    area = areas.get_indexer(match_ids(stated, areas))
    if (area < 0).any():
        raise InputError(
            f"The population lacks the survey's areas {listing(stated[area < 0].unique())}."
        )
    line = survey.poverty_line
    return Sample(
        y=as_outcome(rows[find_column(rows, survey.outcome, SURVEY)], SURVEY).to_numpy(float),
        x=np.empty((len(rows), 0)),
        area=area,
        design_weight=_numbers(rows, survey.weight, SURVEY),
        size=_numbers(rows, survey.size, SURVEY),
        cluster=codes(survey.cluster, np.arange(len(rows))),
        stratum=codes(survey.strata, np.zeros(len(rows), np.intp)),
        line=optional(line) if isinstance(line, str | None) else np.full(len(rows), float(line)),
        fpc=optional(survey.fpc),
        variance=optional(survey.variance),
        effective_size=optional(survey.effective_size),
    )


def _links(survey: Survey, rows: pd.DataFrame, problem: Problem) -> tuple[Ints, sparse.csr_array]:
    ids = problem.units.ids
    assert ids is not None and survey.subarea is not None
    stated = as_ids(rows[find_column(rows, survey.subarea, SURVEY)])
    place, places = pd.factorize(stated, sort=True)
    candidates = survey.candidates
    if candidates is None:
        candidates = pd.DataFrame({"place": places, "subarea": places, "weight": 1.0})
    row = places.get_indexer(as_ids(candidates["place"]))
    candidates, row = candidates[row >= 0], row[row >= 0]
    column = ids.get_indexer(match_ids(candidates["subarea"], ids))
    if (column < 0).any():
        raise InputError(
            f"The population lacks the survey's subareas {listing(candidates['subarea'][column < 0])}."
        )
    weight = candidates["weight"].to_numpy(float)
    links = sparse.csr_array(
        (weight / np.bincount(row, weight)[row], (row, column)), shape=(len(places), len(ids))
    )
    # A household with an area only could be anywhere in it.
    unplaced = place < 0
    whole_areas, code = np.unique(problem.sample.area[unplaced], return_inverse=True)
    place[unplaced] = len(places) + code
    return place, sparse.csr_array(sparse.vstack([links, problem.averaging[whole_areas]]))


def _neighbours(population: Population, areas: pd.Index) -> sparse.csr_array | None:
    pairs = population.neighbours
    if pairs is None:
        return None
    if not isinstance(pairs, pd.DataFrame):
        pairs = pd.DataFrame(
            [(a, b) for a, others in pairs.items() for b in others], columns=["area", "neighbour"]
        )
    i, j = (areas.get_indexer(match_ids(pairs.iloc[:, side], areas)) for side in (0, 1))
    weight = pairs.iloc[:, 2].to_numpy(float) if pairs.shape[1] > 2 else np.ones(len(pairs))
    return sparse.csr_array((weight, (i, j)), shape=(len(areas), len(areas)))


def _ids(rows: pd.DataFrame, name: str, source: str) -> pd.Series:
    return as_ids(rows[find_column(rows, name, source)])


def _numbers(rows: pd.DataFrame, name: str | None, source: str) -> Floats:
    if name is None:
        return np.ones(len(rows))
    return as_numbers(rows[find_column(rows, name, source)], source).to_numpy(float)
