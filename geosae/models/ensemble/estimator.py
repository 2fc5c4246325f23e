"""A blend behind the interface of all estimators."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from geosae.models.base import Estimator, ModelSummary
from geosae.models.ensemble.blend import Blend, Candidate
from geosae.models.ensemble.description import describe, warn_of_weak_covariates
from geosae.models.ensemble.intervals import intervals
from geosae.models.problem import Floats, Problem
from geosae.models.uncertainty import DRAWS, Uncertainty

_FIT, _DRAW, _EXPLAIN = range(1, 4)


@dataclass(kw_only=True)
class BlendEstimator(Estimator):
    """Base of the estimators that blend regressions on subareas. They say which ones."""

    bootstrap: int = DRAWS  # and never fewer, which would make percentile intervals too narrow
    area_means: bool = True
    region_effects: bool = True

    @abstractmethod
    def _candidates(self, problem: Problem) -> dict[str, Candidate]:
        """The regressions to blend, or an InputError if the data suits none."""

    def _prepare(self, problem: Problem) -> Problem:
        # The blend makes its own area means, without copying the table, and random region effects.
        if not self.region_effects:
            problem = replace(problem, region=None, regions=None)
        problem = replace(problem, unpenalised=problem.unpenalised | self._kept(problem))
        return problem.with_covariates(self._select(problem)) if self.select else problem

    def _fit(self, problem: Problem) -> None:
        self.blend_ = Blend(problem, self._candidates(problem), self.area_means, self.rng(_FIT))
        warn_of_weak_covariates(self.blend_)

    def predict(self) -> Floats:
        """The estimates, areas by indicators."""
        return np.clip(self.problem_.averaging @ self.blend_.by_subarea, *self.problem_.bounds)

    def predict_subareas(self) -> Floats:
        """The predictions that `predict` averages."""
        return self.blend_.by_subarea

    def uncertainty(self, estimate: Floats) -> Uncertainty | None:
        """Percentile intervals from posterior draws, calibrated on held-out areas."""
        if not self.bootstrap:
            return None
        return intervals(self.blend_, estimate, max(self.bootstrap, DRAWS), self.rng(_DRAW))

    def summary(self) -> ModelSummary:
        """What was learnt, and how well it predicts held-out areas."""
        return describe(self.blend_, self.rng(_EXPLAIN))
