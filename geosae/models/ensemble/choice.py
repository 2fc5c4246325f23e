"""Which model suits the data, each with the reason that the analyst is given."""

import numpy as np

from geosae.models.ensemble import candidates
from geosae.models.ensemble.blend import MOST_OBSERVATIONS, Candidate, is_small
from geosae.models.ensemble.observations import Grouping
from geosae.models.problem import Problem


def fallback_for(problem: Problem) -> tuple[str, str] | None:
    """Another method and the reason for it, where the data does not suit a blend."""
    one_row_an_area = problem.census is None and len(problem.units.area) == len(problem.areas)
    if problem.level == "area" and problem.links is not None and _all_add_up(problem):
        return "subarea", "Chose the subarea model, because the survey holds subareas' estimates."
    if problem.level == "area" or (problem.level == "census" and one_row_an_area):
        return "fh", "Chose the Fay-Herriot model, because the covariates describe whole areas."
    if problem.level == "census":
        return "ebp", "Chose the EBP, because the population is a census and has no subareas."
    if _share_without_subarea(problem) > 0.5:
        return "fh", "Chose the Fay-Herriot model, because most households have only an area."
    if (count := len(Grouping.of(problem.sample))) > MOST_OBSERVATIONS:
        return "ebp", (
            f"Chose the EBP, because the survey has {count:,} clusters or places, and the blend "
            f"takes at most {MOST_OBSERVATIONS:,}."
        )
    return None


def regressions_for(problem: Problem) -> tuple[dict[str, Candidate], str]:
    """The regressions that suit the data, and the reason."""
    alone = {"linear model": Candidate(candidates.linear, 1.0)}
    if not problem.covariates:
        return alone, "Chose a linear mixed model, because there are no covariates."
    if is_small(problem):
        return alone, "Chose a linear mixed model, because the survey is too small for trees."
    return {
        "Gaussian process": Candidate(candidates.gaussian_process, 0.55),
        "boosted trees": Candidate(candidates.Boosting(), 0.15),
        "random forest": Candidate(candidates.forest, 0.25),
        "linear model": Candidate(candidates.linear, 0.05),
    }, "Chose a blend of four regressions, because the survey has subareas and enough clusters."


def _all_add_up(problem: Problem) -> bool:
    return all(indicator.is_additive for indicator in problem.indicators)


def _share_without_subarea(problem: Problem) -> float:
    """Of the households, those that could be anywhere in an area of several subareas."""
    assert problem.links is not None and problem.sample.place is not None
    pairs = np.column_stack([problem.sample.place, problem.sample.area])
    pairs, households = np.unique(pairs, axis=0, return_counts=True)
    links = problem.links[pairs[:, 0]]
    # Chances p equal the area's shares s if the sums of p p, p s and s s agree.
    squares = links.power(2).sum(axis=1)
    whole = (problem.averaging @ problem.units.share)[pairs[:, 1]]
    unplaced = np.isclose(squares, whole) & np.isclose(links @ problem.units.share, whole)
    return float(np.average(unplaced & (whole < 0.5), weights=households))
