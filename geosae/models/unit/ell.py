"""The method of Elbers, Lanjouw and Lanjouw."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from geosae.models.base import ModelSummary
from geosae.models.bootstrap import bootstrap_errors
from geosae.models.problem import Floats, Problem
from geosae.models.uncertainty import Uncertainty
from geosae.models.unit import checks
from geosae.models.unit.cells import CELL_WIDTH, Cells
from geosae.models.unit.ell_census import Residuals, SimulatedCensus
from geosae.models.unit.estimator import NestedErrorEstimator
from geosae.models.unit.families import Gaussian
from geosae.models.unit.heteroskedasticity import VarianceModel
from geosae.models.unit.linear import LinearFitter
from geosae.models.unit.nesting import Effects
from geosae.models.unit.prediction import condense
from geosae.models.unit.standins import FOR_ESTIMATES, FOR_REPLICATES, StandIns
from geosae.models.unit.summary import summarise
from geosae.runtime.notices import listing, warn


@dataclass(kw_only=True)
class ELL(NestedErrorEstimator):
    """Census simulation from a model of welfare (Elbers, Lanjouw and Lanjouw 2003).

    T(y) = x'β + u_a + v_g + σ(x) e, with β by generalised least squares, and σ² from a logistic
    model of the squared residuals. Each simulated census draws u, v and e from the residuals. The
    estimate is the mean over censuses; the standard error is their spread when the parameters are
    drawn too. An area's own sample does not inform its effect, so `EBP` is more accurate in
    sampled areas.

    Parameters
    ----------
    residuals
        "empirical" draws effects and errors from the survey's residuals, "normal" from a normal.
    heteroskedastic
        Whether σ depends on the covariates that lower the BIC of its model.
    effects
        As for `EBP`. By default, an effect of the cluster as well as one of the area.
    transform, variance_method, weights, extrapolate, draws
        As for `EBP`, but there is no logistic form.
    bootstrap, select, keep, area_means, region_effects
        As for every estimator.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "consumption", "area", "subarea", cluster="cluster")
    >>> population = geosae.Population(subareas, "area", ["lights", "ndvi"], "subarea", "people")
    >>> method = geosae.ELL(transform="log", draws=20, bootstrap=20)
    >>> len(geosae.estimate(survey, population, method=method).table)
    80
    """

    name = "ell"

    effects: Effects = "cluster"
    residuals: Literal["empirical", "normal"] = "empirical"
    heteroskedastic: bool = True

    def _is_logistic(self, problem: Problem) -> bool:
        return False

    def _fit(self, problem: Problem) -> None:
        self._fit_model(problem)
        self.variance_model_ = VarianceModel.constant(self.design_)
        if self.heteroskedastic and problem.outcome != "binary":
            rows, errors = self._errors()
            self.variance_model_ = VarianceModel.of(
                problem, self.design_, rows, errors, self.rng(2)
            )
        if self.variance_model_.alpha.any():
            assert isinstance(self.fitter_, LinearFitter)
            variances = self.variance_model_.variances(self.design_.x)
            self.model_ = self.fitter_.with_precision(
                problem.sample.y, self.likelihood_, self.model_, variances.mean() / variances
            )
        if self.model_.fit.ratios[0] == 0:
            warn(
                "The variance between areas is estimated as zero, so the intervals may be too "
                "narrow. Set variance_method = 'adjusted' to keep it positive."
            )
        self.cells_ = Cells.join([self._condensed(c) for c in self._population(conditional=False)])
        fitted = self._census(FOR_REPLICATES).in_sample(self.sample_, self.rng(3))
        checks.warn_of_misfit(problem, fitted, self.fitter_.weighting.weight)

    def predict(self) -> Floats:
        """The estimates, areas by indicators."""
        census = self._census(FOR_ESTIMATES)
        expected = census.expected(self.draws or census.standins.default_draws(), self.rng(1))
        checks.warn_of_runaways(self.problem_, expected)
        return np.clip(expected, *self.problem_.bounds)

    def uncertainty(self, estimate: Floats) -> Uncertainty | None:
        """The spread of the simulated censuses."""
        if not self.bootstrap:
            return None
        count = max(self.bootstrap, 2)
        errors = bootstrap_errors(self._census(FOR_REPLICATES), count, self.seed_)
        errors = (errors - errors.mean(axis=0)) * np.sqrt(count / (count - 1))
        return Uncertainty.from_errors(estimate, errors, self.problem_.bounds)

    def summary(self) -> ModelSummary:
        """What was learnt."""
        summary = summarise(self)
        names = [self.design_.names[1 + k] for k in np.flatnonzero(self.variance_model_.alpha[1:])]
        notes = [
            f"Effects and errors are drawn from the {self.residuals} distribution.",
            f"The errors' variance depends on {listing(names) or 'no covariate'}.",
        ]
        return replace(
            summary,
            notes=[*summary.notes, *notes],
            parameters=summary.parameters | {"variance_covariates": names},
            shrinkage=np.zeros(len(self.problem_.areas)),
        )

    def _errors(self) -> tuple[np.ndarray, Floats]:
        """The rows that share their group, and their residuals about the group's mean."""
        family, group = self.model_.family, self.nesting_.group
        assert isinstance(family, Gaussian)
        residuals = family.transform.forward(self.problem_.sample.y)
        residuals = residuals - self.design_.x @ self.model_.fit.coefficients
        sizes = np.bincount(group)
        within = residuals - (np.bincount(group, residuals) / sizes)[group]
        rows = sizes[group] > 1
        return rows, within[rows] / np.sqrt(1 - 1 / sizes[group][rows])

    def _condensed(self, cells: Cells) -> Cells:
        log_sd = np.log(self.variance_model_.variances(cells.x)) / 2
        return condense(cells, self.model_, [log_sd / CELL_WIDTH])

    def _census(self, most: int) -> SimulatedCensus:
        fit, (rows, errors) = self.model_.fit, self._errors()
        pools = [
            fit.area_effects[self.nesting_.sampled, 0],
            fit.group_effects,
            errors / np.sqrt(self.variance_model_.variances(self.design_.x[rows])),
        ]
        of_areas, of_groups, of_households = (
            Residuals.of(pool) if self.residuals == "empirical" else Residuals() for pool in pools
        )
        return SimulatedCensus(
            model=self.model_,
            variance_model=self.variance_model_,
            sample_x=self.design_.x,
            of_areas=of_areas,
            of_groups=of_groups,
            of_households=of_households,
            freedom=len(rows) - len(fit.group_effects),
            indicators=self.problem_.indicators,
            cells=self.cells_,
            standins=StandIns.of(self.cells_, self.problem_, most),
        )
