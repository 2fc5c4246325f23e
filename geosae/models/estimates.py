"""The one result of all estimators, as arrays."""

from dataclasses import dataclass

import pandas as pd

from geosae.models.base import Estimator
from geosae.models.problem import Floats, Problem
from geosae.models.uncertainty import Uncertainty
from geosae.runtime.parallel import single_threaded


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates for `problem.areas` (rows) and `problem.indicators` (columns)."""

    problem: Problem  # as the user gave it, before any selection of covariates
    method: str
    estimate: Floats
    uncertainty: Uncertainty | None
    subareas: pd.DataFrame | None = None  # by subarea id; a column per indicator that adds up
    unbenchmarked: "Estimates | None" = None  # what these were, if they are benchmarked


def fit_estimates(problem: Problem, estimator: Estimator, seed: int) -> Estimates:
    """Fit `estimator` in place, and collect what it predicts."""
    with single_threaded():
        estimate = estimator.fit(problem, seed).predict()
        uncertainty = estimator.uncertainty(estimate)
        by_subarea = estimator.predict_subareas() if problem.links is not None else None
    subareas = None
    if by_subarea is not None:
        names = [indicator.name for indicator in problem.indicators]
        subareas = pd.DataFrame(by_subarea, problem.units.ids, names).dropna(axis=1, how="all")
    return Estimates(problem, estimator.name, estimate, uncertainty, subareas)
