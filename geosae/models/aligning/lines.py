"""Poverty lines for both tables, from whichever of them states one."""

from dataclasses import replace
from numbers import Real

import numpy as np

from geosae.errors import InputError
from geosae.models.aligning.table import Table
from geosae.models.data import Survey
from geosae.models.problem import Floats, Ints, Problem
from geosae.runtime.notices import warn


def survey_lines(survey: Survey, table: Table, rows: int) -> Floats | None:
    """Each household's line, if the survey has any."""
    line = survey.poverty_line
    if line is None or isinstance(line, str):
        return None if line is None else table.complete(line)
    if isinstance(line, bool) or not isinstance(line, Real) or not np.isfinite(line):
        raise InputError(f"poverty_line is {line!r}. Give a number, or the name of a column.")
    return np.full(rows, float(line))


def with_lines(problem: Problem, varies_in_areas: bool) -> Problem:
    """Give each table the lines that only the other has."""
    sample, units = problem.sample, problem.units
    if sample.line is not None and units.line is None:
        units = replace(units, line=_by_area(problem, sample.line)[units.area])
    elif sample.line is None and units.line is not None:
        sample = replace(sample, line=_from_population(problem, units.line, varies_in_areas))
    if sample.line is None or units.line is None:
        return problem
    _check(problem, sample.line, units.line)
    return replace(problem, sample=sample, units=units)


def _by_area(problem: Problem, line: Floats) -> Floats:
    """The line of the country, region or area, if the survey shows that it has just one."""
    areas = np.arange(len(problem.areas))
    levels = [group for group in (0 * areas, problem.region, areas) if group is not None]
    area, weight = problem.sample.area, problem.sample.weight
    for group in levels:
        stated = np.full(group.max() + 1, np.nan)
        stated[group[area]] = line
        if np.allclose(stated[group[area]], line, rtol=1e-9) and not np.isnan(stated).any():
            return stated[group]
    lines = np.empty(len(areas))
    for group in levels:
        means = _means(group[area], line, weight, group.max() + 1)[group]
        lines = np.where(np.isnan(means), lines, means)
    if any(indicator.power is not None for indicator in problem.indicators):
        warn(
            "The survey's poverty line varies, and the population has none. Household models take "
            "each area's mean line in the survey, or else its region's or the country's. To be "
            "exact, name the population's poverty_line, or divide the outcome by the line and use "
            "a line of 1."
        )
    return lines


def _means(group: Ints, values: Floats, weight: Floats, groups: int) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.bincount(group, values * weight, groups) / np.bincount(group, weight, groups)


def _from_population(problem: Problem, line: Floats, varies_in_areas: bool) -> Floats:
    if problem.links is not None:
        return (problem.links @ line)[problem.sample.place]
    if varies_in_areas and problem.level != "area":
        raise InputError(
            "The population's poverty line varies within areas, and the survey has none. Name the "
            "survey's column of lines as poverty_line."
        )
    return (problem.averaging @ line)[problem.sample.area]


def _check(problem: Problem, surveyed: Floats, everyone: Floats) -> None:
    powers = {each.name: each.power for each in problem.indicators if each.power is not None}
    lowest = min(surveyed.min(), everyone.min())
    if lowest <= 0 and (relative := [name for name, power in powers.items() if power]):
        raise InputError(
            f"The indicator {relative[0]!r} is a share of the poverty line, which must be positive "
            f"but is {lowest:g}. Correct the line, or set indicators to 'mean' and 'headcount'."
        )
    if everyone.min() > surveyed.max() * 1.001 > 0 or 0 < everyone.max() * 1.001 < surveyed.min():
        raise InputError(
            f"The poverty lines differ: about {np.median(surveyed):g} in the survey and "
            f"{np.median(everyone):g} in the population. Give both in the outcome's unit."
        )
    poor = problem.sample.y < surveyed
    if powers and problem.level != "area" and (poor.all() or not poor.any()):
        warn(
            f"{'Every' if poor.all() else 'No'} household of the survey is under the poverty line. "
            f"Check that the line and {problem.outcome_name!r} have the same unit and period."
        )
