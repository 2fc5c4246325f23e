"""Boosted trees with area effects and a spatial effect."""

from dataclasses import dataclass
from typing import ClassVar

from pydantic import PositiveInt

from geosae.errors import InputError
from geosae.models.ensemble.blend import MOST_OBSERVATIONS, Candidate
from geosae.models.ensemble.candidates import Boosting
from geosae.models.ensemble.estimator import BlendEstimator
from geosae.models.ensemble.observations import Grouping
from geosae.models.problem import Problem
from geosae.models.trees.sites import Fraction
from geosae.runtime.notices import listing


@dataclass(kw_only=True)
class BoostedMixed(BlendEstimator):
    """Boosted trees inside a mixed model, after Sigrist (2022).

    A cluster's level is F(x) + s(position) + u_region + u_area + u_subarea + u_cluster, where F is
    a sum of trees and s a spatial Gaussian process. A yes/no outcome is binomial with that level
    as its log odds, so a cluster's sampling variance depends on its size and its rate; any other
    is transformed towards normality. Each tree is fitted to V⁻¹(z − F), where z holds the clusters'
    measured levels and V the covariance of their effects and sampling errors. The effects are then
    the best linear predictions from z − F.

    Parameters
    ----------
    rounds, max_depth, learning_rate
        The number of trees, their depth, and the share of each that is added.
    bootstrap
        The number of posterior draws behind the intervals; 0 turns them off.
    area_means, region_effects
        Whether to use covariates' area means, and a random effect for each region.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "poor", "area", "subarea", cluster="cluster")
    >>> population = geosae.Population(subareas, "area", ["lights", "ndvi"], "subarea", "people")
    >>> table = geosae.estimate(survey, population, method=BoostedMixed(rounds=50)).table
    >>> bool(table["lower"].min() >= 0 and table["upper"].max() <= 1)
    True
    """

    name: ClassVar[str] = "boosted-mixed"

    rounds: PositiveInt = Boosting.rounds
    max_depth: PositiveInt = Boosting.max_depth
    learning_rate: Fraction = Boosting.learning_rate

    def _candidates(self, problem: Problem) -> dict[str, Candidate]:
        if fault := _fault(problem):
            raise InputError(f"The method {self.name!r} {fault}")
        boosting = Boosting(self.rounds, self.max_depth, self.learning_rate, head_start=0.5)
        return {"boosted trees": Candidate(boosting, 1.0)}


def _fault(problem: Problem) -> str | None:
    if problem.level != "subarea":
        return "needs subareas, in the survey and in the population. Name them, or use 'auto'."
    if others := [each.name for each in problem.indicators if not each.is_additive]:
        return f"predicts subarea means, so it cannot estimate {listing(others)}. Use 'auto'."
    if not problem.covariates:
        return "has no covariate to split on. Give covariates that vary, or use 'auto'."
    if (count := len(Grouping.of(problem.sample))) > MOST_OBSERVATIONS:
        return (
            f"takes at most {MOST_OBSERVATIONS:,} clusters, not {count:,}. Use 'xgboost' or 'ebp'."
        )
    return None
