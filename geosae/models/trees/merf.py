"""Mixed effects random forests."""

from dataclasses import dataclass
from math import isqrt
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import NonNegativeFloat, PositiveInt
from scipy.stats import skew

from geosae.errors import InputError
from geosae.models.base import Estimator, ModelSummary
from geosae.models.bootstrap import bootstrap_errors
from geosae.models.problem import Floats, Problem
from geosae.models.trees.block_bootstrap import BlockBootstrap, corrected_site_variance
from geosae.models.trees.explain import explain
from geosae.models.trees.forest import ForestGrower, ForestShape
from geosae.models.trees.mixed_forest import Stopping, fit_mixed_forest
from geosae.models.trees.sites import Displaced, find_sites
from geosae.models.trees.smearing import Smearing
from geosae.models.uncertainty import Uncertainty
from geosae.runtime.notices import counted, warn

_FIT, _CORRECT, _EXPLAIN = range(1, 4)
_CLEAR_SKEW = 1.0


@dataclass(kw_only=True)
class MERF(Estimator):
    """The mixed effects random forest of Krennmair and Schmid (2022).

    The model is y = f(x) + u[area] + e, where f is a random forest. The forest is fitted to y - u
    and the effects to its out-of-bag residuals, in turn. An area's mean is that of f(x) over its
    population, plus u. Other indicators smear the residuals over the population. The MSE comes
    from the random effect block bootstrap, with a bias-corrected residual variance.

    With subarea covariates, e splits into a subarea's part and a household's, and a subarea's
    households enter a tree's sample together.

    Parameters
    ----------
    trees, mtry, min_node_size
        The number of trees, the covariates tried at each split (by default the square root of
        their number), and the size at which a node is no longer split.
    transform
        Fit the outcome ("none") or its "log"; "auto" takes the log of a positive, skewed outcome.
    weighted
        Use the survey's weights in the forest, the area effects and the residuals.
    displaced
        Give a displaced cluster its candidate subareas' "average" covariates, or a weighted row
        for each of the "candidates".
    max_iterations, tolerance
        Stop once the log-likelihood per observation moves by less than `tolerance`, or the
        area effects' steps no longer shrink.
    corrections
        The number of forests behind the bias correction.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "poor", area="area", subarea="subarea")
    >>> population = geosae.Population(subareas, "area", ["lights", "ndvi"], "subarea", "people")
    >>> result = geosae.estimate(survey, population, method=MERF(trees=50, bootstrap=0))
    >>> set(result.table["method"])
    {'merf'}
    """

    name: ClassVar[str] = "merf"
    pipeline_defaults: ClassVar[dict[str, Any]] = {"transform": "auto", "area_means": True}

    bootstrap: int = 100
    trees: PositiveInt = 500
    mtry: PositiveInt | None = None
    min_node_size: PositiveInt = 5
    transform: Literal["none", "log", "auto"] = "none"
    weighted: bool = True
    displaced: Displaced = "average"
    max_iterations: PositiveInt = 25
    tolerance: NonNegativeFloat = 1e-3
    corrections: PositiveInt = 10

    def _fit(self, problem: Problem) -> None:
        sites, y = find_sites(problem, self.name, self.weighted, self.displaced), problem.sample.y
        self.smearing_ = Smearing(problem, self._takes_log(problem), 0 if y.min() >= 0 else -np.inf)
        mtry = min(self.mtry or isqrt(len(problem.covariates)), len(problem.covariates))
        shape = ForestShape(self.trees, mtry, self.min_node_size)
        self.grower_ = ForestGrower(sites.rows.x, shape, sites.rows.weight, sites.rows.site)
        self.stopping_ = Stopping(self.max_iterations, self.tolerance)
        y = np.log(y) if self.smearing_.log else y
        self.model_ = fit_mixed_forest(
            self.grower_, sites, y, len(problem.areas), self.stopping_, self.rng(_FIT)
        )
        if not self.model_.converged:
            warn(
                f"MERF had not converged after {counted(self.max_iterations, 'iteration')}. "
                "Raise max_iterations, or trees."
            )
        self.fixed_ = self.model_.forest.predict(problem.units.x)
        self.predicted_ = np.clip(self.model_.by_unit(self.smearing_, self.fixed_), *problem.bounds)
        self._corrected: float | None = None

    def predict(self) -> Floats:
        """The estimates, areas by indicators."""
        estimate = self.model_.by_area(self.smearing_, self.fixed_, self.predicted_)
        return np.clip(estimate, *self.problem_.bounds)

    def predict_subareas(self) -> Floats:
        """Subareas by indicators, NaN where one does not add up."""
        return self.predicted_

    def uncertainty(self, estimate: Floats) -> Uncertainty | None:
        """The root MSE from the block bootstrap, and normal intervals."""
        if not self.bootstrap:
            return None
        if unsampled := int((self.problem_.n == 0).sum()):
            warn(
                f"MERF's intervals for the {counted(unsampled, 'area')} with no sample assume that "
                "these resemble the sampled ones, and are too narrow where they do not. With "
                "subareas, the method 'auto' allows for this."
            )
        errors = bootstrap_errors(self.generative(), self.bootstrap, self.seed_, "threads")
        return Uncertainty.from_errors(estimate, errors, self.problem_.bounds)

    def generative(self) -> BlockBootstrap:
        """The fitted model, ready to play the truth."""
        if self._corrected is None:
            self._corrected = corrected_site_variance(
                self.model_, self.grower_, self.corrections, self.rng(_CORRECT)
            )
        shape = self.grower_.shape
        return BlockBootstrap(
            self.model_, self.fixed_, self._corrected, self.smearing_, shape, self.stopping_
        )

    def summary(self) -> ModelSummary:
        """The variances, the area effects, and what the forest learnt."""
        problem, model, sites = self.problem_, self.model_, self.model_.sites
        effects, rows = model.effects, sites.rows
        importance, dependence = explain(
            model.forest.predict, rows.x, rows.weight, problem.covariates, self.rng(_EXPLAIN)
        )
        variances = {"area": effects.area_variance, "residual": effects.site_variance}
        if model.household_variance:
            variances |= {"subarea": effects.site_variance, "residual": model.household_variance}
        fitted = {
            "area": sites.area,
            "weight": sites.weight,
            "observed": sites.mean(model.y),
            "marginal": model.out_of_bag,
            "conditional": model.out_of_bag + effects.effect[sites.area],
        }
        scale = "the log of the outcome" if self.smearing_.log else "the outcome"
        return ModelSummary(
            notes=[
                f"A forest of {counted(self.trees, 'tree')} and area effects were fitted to "
                f"{scale} in {counted(model.iterations, 'iteration')}.",
                "Fitted values are out of bag.",
            ],
            parameters={
                "transform": "log" if self.smearing_.log else "none",
                "mtry": self.grower_.shape.mtry,
                "iterations": model.iterations,
                "log_likelihood": effects.log_likelihood,
                "corrected_variance": self._corrected,
            },
            variances=variances,
            importance=importance,
            partial_dependence=dependence,
            fitted=pd.DataFrame(fitted),
            area_effects=np.where(problem.n > 0, effects.effect, np.nan),
            shrinkage=effects.shrinkage,
        )

    def _takes_log(self, problem: Problem) -> bool:
        y = problem.sample.y
        if self.transform == "log" and y.min() <= 0:
            raise InputError(
                f"transform is 'log', but the outcome is zero or negative in "
                f"{counted(int((y <= 0).sum()), 'row')}. Set transform to 'none'."
            )
        if self.transform == "auto" and problem.outcome == "continuous" and 0 < y.min() < y.max():
            return bool(skew(y) > max(_CLEAR_SKEW, abs(skew(np.log(y)))))
        return self.transform == "log"
