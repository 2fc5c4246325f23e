"""The steps from two tables to a `Problem`, in order."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.io.values.columns import matching_columns
from geosae.models.aligning import covariates as coding
from geosae.models.aligning import rows
from geosae.models.aligning.census import Census, ParquetTable
from geosae.models.aligning.comparability import warn_of_mismatch
from geosae.models.aligning.covariates import Covariate
from geosae.models.aligning.lines import with_lines
from geosae.models.aligning.links import link_subareas, read_neighbours
from geosae.models.aligning.sample import read_sample
from geosae.models.aligning.table import POPULATION, SURVEY, Table
from geosae.models.data import Population, Survey
from geosae.models.indicators import IndicatorRequest, parse_indicators
from geosae.models.problem import Floats, Ints, Problem, Sample, Units
from geosae.runtime.notices import listing, warn


def align(survey: Survey, population: Population, indicators: IndicatorRequest = None) -> Problem:
    """Build the arrays that estimators work on. Nothing is dropped or filled in silently."""
    population = _checked(survey, population)
    problem = _assembled(survey, population, indicators)
    warn_of_mismatch(survey, population, problem)
    return problem


def _assembled(survey: Survey, population: Population, indicators: IndicatorRequest) -> Problem:
    if not isinstance(population.data, str | os.PathLike):
        return _in_memory(survey, population, Table.of(population.data, POPULATION), indicators)
    file = ParquetTable.open(population, Path(population.data))
    if population.subarea or file.dataset.count_rows() <= file.rows_at_once:
        return _in_memory(survey, population, file.read(), indicators)
    return _streamed(survey, population, file, indicators)


def _checked(survey: Survey, population: Population) -> Population:
    given = population.covariates
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    if survey.subarea and not population.subarea:
        raise InputError(
            f"The survey names its subareas ({survey.subarea!r}), but the population does not. "
            "Name subarea in both; or in neither, if the survey holds the covariates itself."
        )
    if population.coordinates is not None and np.shape(population.coordinates) != (2,):
        raise InputError("coordinates must name two columns: longitude and latitude.")
    return replace(population, covariates=names)


def _in_memory(
    survey: Survey, population: Population, table: Table, indicators: IndicatorRequest
) -> Problem:
    area, areas = table.codes(population.area)
    households, sample = read_sample(survey, areas)
    table, units = rows.sorted_rows(population, table, area)
    problem = _outline(survey, population, table, sample, units, areas, indicators)
    carried = _carried(survey, population, households, problem.level)
    clusters = rows.CensusClusters.of(population, survey, households)
    units = rows.with_households(population, units, sample, problem.level == "census")
    units = replace(units, coordinates=_coordinates(population, table, units))
    if clusters:
        units = replace(units, cluster=clusters.codes(table))
        clusters.warn_of_unmatched(clusters.codes(table))

    # Households take their covariates from these rows of the population, unless they carry them.
    place, sources = sample.area, problem.averaging
    if problem.level == "subarea" or survey.subarea:
        place, sources = link_subareas(survey, households, problem)
        problem, sample = replace(problem, links=sources), replace(sample, place=place)
    reach = np.bincount(place, minlength=sources.shape[0]) @ sources

    def surveyed(name: str, known: pd.Index) -> pd.Series:
        if name in carried:
            return coding.surveyed_categories(name, households, known, np.ones(len(place)))
        return coding.surveyed_categories(name, table, known, reach)

    covariates = [_covariate(name, table, surveyed) for name in population.covariates]
    x, gaps = coding.encode(covariates, table, len(units.area))
    if any(gaps.values()):
        coding.fill_gaps(x, units.area, _area_means(x, units))
        coding.warn_of_gaps(gaps, table.source)
    problem = replace(
        problem,
        covariates=coding.column_names(covariates),
        sample=replace(sample, x=(sources @ x)[place]),
        units=replace(units, x=x),
    )
    if problem.level != "area":
        problem = _with_own_covariates(problem, covariates, carried, households)
    return with_lines(problem, units.line is not None and _varies(units.line, units.area))


def _streamed(
    survey: Survey, population: Population, file: ParquetTable, indicators: IndicatorRequest
) -> Problem:
    table = file.distinct(*filter(None, (population.area, population.region)))
    area, areas = table.codes(population.area)
    households, sample = read_sample(survey, areas)
    present = _carried(survey, population, households, "area" if survey.variance else "census")

    def surveyed(name: str, known: pd.Index) -> pd.Series:
        if name in present:
            return coding.surveyed_categories(name, households, known, np.ones(len(sample.y)))
        return pd.Series(1.0, known)

    covariates = [
        Covariate.numeric(name)
        if file.is_numeric(name)
        else _covariate(name, file.distinct(name), surveyed)
        for name in population.covariates
    ]
    clusters = rows.CensusClusters.of(population, survey, households)
    census = Census.scan(file, population, areas, covariates, clusters)
    problem = _outline(survey, population, table, sample, census.summary, areas, indicators, area)
    problem = replace(
        problem,
        covariates=coding.column_names(covariates),
        sample=replace(sample, x=census.summary.x[sample.area]),
        census=census,
    )
    if problem.level == "census":
        problem = _with_own_covariates(problem, covariates, present, households)
    return with_lines(problem, census.line_varies)


def _outline(
    survey: Survey,
    population: Population,
    table: Table,
    sample: Sample,
    units: Units,
    areas: pd.Index,
    indicators: IndicatorRequest,
    area: Ints | None = None,
) -> Problem:
    """The problem without covariates. `area` is that of `table`'s rows, if they are not `units`."""
    level: Literal["area", "subarea", "census"] = "census"
    if survey.variance:
        level = "area"
    elif population.subarea:
        held = [matching_columns(survey.data, name) for name in population.covariates]
        level = "census" if held and all(held) and not survey.subarea else "subarea"
    region, regions = rows.read_regions(
        population, table, units.area if area is None else area, areas
    )
    problem = Problem(
        level=level,
        sample=sample,
        units=units,
        areas=areas,
        covariates=(),
        indicators=parse_indicators(indicators, sample.line is not None or units.line is not None),
        region=region,
        regions=regions,
        neighbours=read_neighbours(population, areas),
        outcome_name=survey.outcome,
    )
    rows.check_people(population, table, problem.population, areas)
    return problem


def _carried(survey: Survey, population: Population, households: Table, level: str) -> list[str]:
    """The covariates that the survey holds itself."""
    if level == "census":
        found = {name: matching_columns(households.frame, name) for name in population.covariates}
        if [households.column(survey.outcome).name] in found.values():
            raise InputError(f"The outcome {survey.outcome!r} is among the covariates. Remove it.")
        return [name for name, columns in found.items() if columns]
    names = [survey.covariates] if isinstance(survey.covariates, str) else survey.covariates
    if unknown := [name for name in names if name not in population.covariates]:
        raise InputError(
            f"The survey's covariates name {listing(unknown)}, which the population's do not. "
            "Add them there, with the values to predict from."
        )
    return list(names)


def _covariate(
    name: str, table: Table, surveyed: Callable[[str, pd.Index], pd.Series]
) -> Covariate:
    known = coding.categories_of(name, table)
    if known is None:
        return Covariate.numeric(name)
    return Covariate.categorical(name, known, surveyed(name, known), table)


def _with_own_covariates(
    problem: Problem, covariates: Sequence[Covariate], carried: Sequence[str], households: Table
) -> Problem:
    """Put the survey's own values in place of the population's."""
    own = [covariate for covariate in covariates if covariate.name in carried]
    is_own = np.isin(problem.covariates, coding.column_names(own))
    sample, units = problem.sample, problem.units
    x, gaps = coding.encode(own, households, len(sample.y))
    for name, count in gaps.items():
        if count == len(x):
            households.fail(name, "is empty. Remove it from the covariates.")
    sample.x[:, is_own] = np.where(np.isnan(x), sample.x[:, is_own], x)
    if problem.level == "subarea":
        coding.warn_of_gaps(gaps, SURVEY, "the subarea's value")
        return replace(problem, own_covariates=frozenset(coding.column_names(own)))
    coding.warn_of_gaps(gaps, SURVEY, "the area's mean in the population")

    # A slope learnt from areas' means does not hold between the households of an area.
    lacking = [c for c in np.flatnonzero(~is_own).tolist() if not problem.is_constant_in_areas(c)]
    if not lacking:
        return problem
    names = [problem.covariates[column] for column in lacking]
    warn(f"The survey lacks {listing(names)}, so only each area's mean of these is used.")
    if isinstance(problem.census, Census):
        varying = problem.census.varying - set(names)
        return replace(problem, census=replace(problem.census, varying=varying))
    units.x[:, lacking] = (problem.averaging @ units.x[:, lacking])[units.area]
    return problem


def _coordinates(population: Population, table: Table, units: Units) -> Floats | None:
    if not population.coordinates:
        return None
    axes = [Covariate.numeric(name) for name in population.coordinates]
    position, gaps = coding.encode(axes, table, len(units.area))
    for name, count in gaps.items():
        if count == len(position):
            table.fail(name, "is empty. Fill it in, or leave coordinates out.")
    coding.fill_gaps(position, units.area, _area_means(position, units))
    coding.warn_of_gaps(gaps, table.source)
    return position


def _area_means(x: Floats, units: Units) -> Floats:
    means = coding.AreaMeans(units.area[-1] + 1, x.shape[1])
    means.add(x, units.area, units.size)
    return means.result()


def _varies(values: Floats, area: Ints) -> bool:
    return bool(((np.diff(values) != 0) & (np.diff(area) == 0)).any())
