"""Outcomes that would give a plausible wrong number, whatever the method."""

import numpy as np

from geosae.errors import InputError
from geosae.models.indicators import Indicator
from geosae.models.problem import Problem
from geosae.runtime.notices import warn

# Of the positive total. A few incomes with losses stay below it; an index does not.
_MOST_NEGATIVE = 0.05
# One row with this share of the sum of squares, among so many rows, is no ordinary rich household.
_DOMINANT, _FEWEST_ROWS = 0.8, 100


def check_outcome(problem: Problem) -> None:
    """Refuse an inequality measure that has no meaning, and name a value that dwarfs the rest."""
    if problem.level == "area":
        return
    _check_inequality(problem)
    _warn_of_outlier(problem)
    if np.isin(problem.sample.y, (0, 100)).all() and problem.sample.y.any():
        warn(
            f"{problem.outcome_name!r} is always 0 or 100, and is taken as an amount, so estimates "
            "may pass 100. If it means no and yes, divide it by 100."
        )


def _check_inequality(problem: Problem) -> None:
    y, weight, outcome = problem.sample.y, problem.sample.weight, problem.outcome_name
    remedy = "Leave it out of indicators; quantiles such as 'q10' and 'q90' show the spread."
    negative, positive = weight @ np.maximum(-y, 0), weight @ np.maximum(y, 0)
    if Indicator("gini") in problem.indicators and negative >= _MOST_NEGATIVE * positive:
        raise InputError(
            f"The indicator 'gini' needs positive amounts, but {outcome!r} is zero or negative in "
            f"{(y <= 0).mean():.0%} of the survey's rows. {remedy}"
        )
    if Indicator("quintile_share") in problem.indicators:
        poorest = y <= Indicator("q20").of(y, weight)
        if (mean := np.average(y[poorest], weights=weight[poorest])) <= 0:
            raise InputError(
                "The indicator 'quintile_share' divides by the mean of the lowest fifth, which for "
                f"{outcome!r} is {mean:.3g}. {remedy}"
            )


def _warn_of_outlier(problem: Problem) -> None:
    sample = problem.sample
    if problem.outcome == "binary" or len(sample.y) < _FEWEST_ROWS:
        return
    squares = (sample.y - sample.y.mean()) ** 2
    row = squares.argmax()
    if squares[row] > _DOMINANT * squares.sum():
        others, area = np.delete(sample.y, row), problem.areas[sample.area[row]]
        warn(
            f"One value of {problem.outcome_name!r}, in the area {area}, dwarfs the rest, which "
            f"run from {others.min():.4g} to {others.max():.4g}. It can distort the estimates of "
            "every area. If it is an error, correct it or leave it blank."
        )
