"""The empirical best predictor, from a census or from subareas' covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from geosae.models.adjustment import adjust
from geosae.models.base import ModelSummary
from geosae.models.bootstrap import bootstrap_errors
from geosae.models.problem import Floats, Problem
from geosae.models.uncertainty import Uncertainty
from geosae.models.unit import checks
from geosae.models.unit.estimator import NestedErrorEstimator
from geosae.models.unit.families import Gaussian, is_linear
from geosae.models.unit.model import Model
from geosae.models.unit.prediction import Observed, Prediction, by_kind, simulate_indicators
from geosae.models.unit.replicates import Replicates
from geosae.models.unit.skewed import Levelled
from geosae.models.unit.standins import FOR_ESTIMATES, FOR_REPLICATES, StandIns
from geosae.models.unit.summary import summarise
from geosae.runtime.notices import collect_warnings, warn


@dataclass(kw_only=True)
class EBP(NestedErrorEstimator):
    """The empirical best predictor of any indicator (Molina and Rao 2010).

    The model for household i of group g in area a is T(y) = x'β + u_a + v_g + e_i, with normal
    u, v and e. An indicator's estimate is its expectation given the sample, in closed form or by
    quadrature for the mean and the poverty measures, and by simulation for the others. With
    subareas, x is the subarea's: the unit-context model of Masaki et al. (2022). Survey weights
    enter as in Guadarrama, Molina and Rao (2018). The intervals come from a parametric bootstrap.

    Parameters
    ----------
    transform
        "none", "log", "log-shift", "box-cox", "dual", "arcsine", "ordered-normal", or "logit" for
        a yes/no outcome. "auto" takes the one that suits the outcome.
    effects
        "area" for u alone; "subarea" or "cluster" for the two-fold model with v.
    slopes
        Covariates whose coefficients vary by area.
    variance_method
        "reml", "ml", or "adjusted", which never estimates a variance as zero.
    weights
        Whether to use the survey's weights and household sizes in the coefficients and effects.
        "auto" weights the households' variance too, and the effects only if the design needs it.
    intervals
        "symmetric" for the estimate plus or minus 1.96 root MSE. "skewed" takes the bootstrap's
        errors on the probit or log scale, so that they suit each area's own level.
    observed
        Whether sampled households keep their own outcomes in the mean and the poverty measures.
    extrapolate
        If false, covariates are held within the range that the survey saw.
    draws
        The number of simulated populations. By default 30 to 400, as the population's size allows.
    bootstrap, select, keep, area_means, region_effects
        As for every estimator.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "consumption", "area", "subarea", poverty_line=700)
    >>> population = geosae.Population(subareas, "area", ["lights", "ndvi"], "subarea", "people")
    >>> method = geosae.EBP(transform="log", effects="subarea", bootstrap=20)
    >>> geosae.estimate(survey, population, method=method).table["indicator"].unique().tolist()
    ['mean', 'headcount', 'gap']
    """

    name = "ebp"
    pipeline_defaults: ClassVar[dict[str, Any]] = NestedErrorEstimator.pipeline_defaults | {
        "intervals": "skewed"
    }

    slopes: Sequence[str] = ()
    observed: bool = False
    intervals: Literal["symmetric", "skewed"] = "symmetric"

    def _kept(self, problem: Problem) -> set[str]:
        return super()._kept(problem) | (set(self.slopes) & set(problem.covariates))

    def _fit(self, problem: Problem) -> None:
        self._fit_model(problem, self.slopes)
        family, y = self.model_.family, problem.sample.y
        if not self.nesting_.two_fold:
            z = family.transform.forward(y) if isinstance(family, Gaussian) else y
            checks.warn_of_clustering(problem, self.design_, z)
        fitted = self.model_.best(list(by_kind(problem.indicators)[0].values()), self.sample_)
        checks.warn_of_misfit(problem, fitted, self.fitter_.weighting.weight)
        if self.model_.fit.ratios[0] == 0:
            warn(
                "The variance between areas is estimated as zero, so an area's own sample has "
                "little or no weight in its estimate. The intervals allow for a positive variance; "
                "variance_method = 'adjusted' uses one for the estimates too."
            )
        self.observed_ = Observed.of(problem, self.sample_) if self.observed else None
        self.prediction_ = Prediction.of(problem, self.model_, self._population())

    def predict(self) -> Floats:
        """The estimates, areas by indicators."""
        problem, model, cells = self.problem_, self.model_, self.prediction_.cells
        additive, others = by_kind(problem.indicators)
        estimate = self.prediction_.areas.copy()
        estimate[:, list(additive)] += self._surprise()
        if others:
            standins = StandIns.of(cells, problem, FOR_ESTIMATES)
            draws = self.draws or standins.default_draws()
            estimate[:, list(others)] = simulate_indicators(
                model, cells, standins, list(others.values()), draws, self.rng(1)
            )
        checks.warn_of_runaways(problem, estimate)
        return np.clip(estimate, *problem.bounds)

    def predict_subareas(self) -> Floats | None:
        """Subareas by indicators, NaN where one does not add up."""
        problem = self.problem_
        if self.prediction_.subareas is None:
            return None
        values, units = self.prediction_.subareas.copy(), problem.units
        additive = list(by_kind(problem.indicators)[0])
        values[:, additive] += self._surprise()[units.area]
        for column in additive:
            own, bounds = values[:, column], problem.bounds[:, column]
            # A linear model may leave the bounds. Cutting it off there must not move the area.
            if own.min() < bounds[0] or own.max() > bounds[1]:
                targets = np.clip(problem.averaging @ own, *bounds)
                values[:, column] = adjust(own, units.area, units.share, targets, bounds)[0]
        return values

    def uncertainty(self, estimate: Floats) -> Uncertainty | None:
        """The parametric bootstrap's error of `estimate`."""
        if not self.bootstrap:
            return None
        problem, cells, replicates = self.problem_, self.prediction_.cells, self._replicates()
        if self.intervals == "symmetric" or is_linear(self.model_.family):
            errors = bootstrap_errors(replicates, self.bootstrap, self.seed_)
            return Uncertainty.from_errors(estimate, errors, problem.bounds)
        one_household = np.bincount(cells.area, cells.household_noise).clip(max=1)
        levelled = Levelled.of(replicates, estimate, problem.bounds, one_household)
        errors = bootstrap_errors(levelled, self.bootstrap, self.seed_)
        return levelled.uncertainty(
            estimate, errors, max(self.spare_areas_, checks.ENOUGH_SPARE_AREAS)
        )

    def summary(self) -> ModelSummary:
        """What was learnt."""
        return summarise(self)

    def _surprise(self) -> Floats:
        if self.observed_ is None:
            return np.zeros((len(self.problem_.areas), 1))
        expected = self.model_.best(self.observed_.parts, self.sample_)
        return self.observed_.surprise(self.problem_.sample.y, expected)

    def _replicates(self) -> Replicates:
        problem, cells = self.problem_, self.prediction_.cells
        others = by_kind(problem.indicators)[1]
        return Replicates(
            model=self._generating_model(),
            fitter=self.fitter_,
            likelihood=self.likelihood_,
            indicators=problem.indicators,
            bounds=problem.bounds,
            sample=self.sample_,
            cells=cells,
            observed=self.observed_,
            standins=StandIns.of(cells, problem, FOR_REPLICATES) if others else None,
        )

    def _generating_model(self) -> Model:
        """The fitted model, unless it claims that areas do not differ at all."""
        if self.model_.fit.ratios[0] > 0 or self.spare_areas_ < 2:
            return self.model_
        with collect_warnings(forward=False):
            return self.fitter_.fit(self.problem_.sample.y, "adjusted")
