"""Signs that a survey and a census do not measure the same thing."""

import numpy as np

from geosae.models.data import Population, Survey
from geosae.models.problem import Problem
from geosae.runtime.notices import listing, warn

# Means differ if they are this many standard deviations apart, and this many errors more.
_DEVIATIONS, _ERRORS = 0.5, 3.0
_FEWEST_CLUSTERS = 10


def warn_of_mismatch(survey: Survey, population: Population, problem: Problem) -> None:
    """Compare what the two tables count, and the covariates that both hold."""
    if problem.level != "census":
        return
    has_households = problem.census is not None or len(problem.units.area) > len(problem.areas)
    unsized = not population.size and not population.households
    if has_households and unsized and np.ptp(problem.sample.size):
        warn(
            f"The survey counts people (size = {survey.size!r}), but the population has no size, "
            "so its rows count alike. Models then give figures for households, and direct "
            "estimates for people. Name the population's size too."
        )
    if differences := _differences(problem):
        warn(
            "Covariates' means differ between the survey and the population: "
            f"{listing(differences, most=5)}. That biases the estimates. Check that both tables "
            "code them alike, or leave them out."
        )


def _differences(problem: Problem) -> list[str]:
    sample = problem.sample
    if len(np.unique(sample.cluster)) < _FEWEST_CLUSTERS:
        return []
    share, found = sample.weight / sample.weight.sum(), []
    # Each household is set against its own area, so it does not matter which areas were sampled.
    expected = (problem.averaging @ problem.units.x)[sample.area]
    for name, own, theirs in zip(problem.covariates, sample.x.T, expected.T, strict=True):
        if not np.ptp(own):
            continue
        gap = share @ (own - theirs)
        error = np.linalg.norm(np.bincount(sample.cluster, share * (own - theirs - gap)))
        if abs(gap) > _DEVIATIONS * own.std() + _ERRORS * error:
            found.append(f"{name} ({share @ own:.3g} against {share @ theirs:.3g})")
    return found
