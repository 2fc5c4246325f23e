"""The Fay-Herriot model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from geosae.models.area.area_variance import LI_LAHIRI_METHODS, Method
from geosae.models.area.base import DirectEstimateModel, critical_values, warn_of_zero_variance
from geosae.models.area.eblup import IndependentEffects, Prediction
from geosae.models.area.evidence import Evidence, coefficient_table, design_rows
from geosae.models.area.spatial import SpatialEffects, proximity
from geosae.models.base import ModelSummary
from geosae.models.bootstrap import bootstrap_errors
from geosae.models.problem import Floats
from geosae.models.uncertainty import DRAWS, Uncertainty
from geosae.models.unit.design import Design
from geosae.runtime.notices import warn

BackTransform = Literal["expected", "crude", "naive"]
Effects = IndependentEffects | SpatialEffects
_VAGUE_VARIANCE = (
    "The direct estimates are too noisy to say how much areas differ, so the intervals may be too "
    "narrow. A model of subareas or households makes more of such a survey."
)


@dataclass(kw_only=True)
class FayHerriot(DirectEstimateModel):
    """Shrinks each area's direct estimate towards a regression (Fay and Herriot 1979).

    A direct estimate is y = x b + u + e, with an area effect u of variance A and a sampling error
    e of known variance D. The estimate is g y + (1 - g) x b, where g = A / (A + D), and x b in an
    area with no sample. Its MSE is that of Prasad and Rao (1990).

    Parameters
    ----------
    variance_method
        How A is estimated: "reml", "ml" or "moments"; or by an adjusted likelihood that is never
        zero, "amrl" and "ampl" (Li and Lahiri 2010) or "amrl_yl" and "ampl_yl" (Yoshimori and
        Lahiri 2014).
    transform
        "none", "log", "arcsine", or "auto": arcsine for shares and log for positive indicators,
        where the samples are large enough for that scale.
    back_transform
        "expected" is the mean of the back-transformed area value, given the data. "crude" takes
        its spread from the whole MSE, and "naive" corrects no bias.
    smooth
        Whether to smooth the sampling variances. By default those worked out from households
        are smoothed, and a survey's own `variance` stands.
    correct_mse
        Whether the analytic MSE is corrected for the bias that estimating A gives it. Without,
        it is what the bootstrap estimates; with "amrl" that errs on the safe side.
    spatial
        Let area effects follow their neighbours', as u = rho W u + v.
    intercept
        Whether the regression has one.
    bootstrap
        The number of replicates of a parametric bootstrap; 0 gives the analytic MSE.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "poor", "area", "subarea", "weight", "cluster")
    >>> population = geosae.Population(subareas, "area", ["lights", "ndvi"], "subarea", "people")
    >>> table = geosae.estimate(survey, population, method=FayHerriot()).table
    >>> len(table), bool(table["estimate"].between(0, 1).all())
    (80, True)
    """

    name: ClassVar[str] = "fh"
    pipeline_defaults: ClassVar[dict[str, Any]] = {
        "select": "lasso",
        "smooth": True,
        "variance_method": "amrl",
        "correct_mse": False,
    }

    variance_method: Method = "reml"
    back_transform: BackTransform = "expected"
    correct_mse: bool = True
    spatial: bool = False
    intercept: bool = True

    def _fit_indicator(self, evidence: Evidence) -> "_Fit":
        problem = evidence.problem
        design, method = evidence.design(1 + self.spatial, self.intercept), self.variance_method
        if method in LI_LAHIRI_METHODS and len(evidence.y) - design.x.shape[1] < 3 + self.spatial:
            # Li and Lahiri's likelihoods then have no maximum.
            method = "amrl_yl" if method == "amrl" else "ampl_yl"
            warn(
                f"With {len(evidence.y)} direct estimates of {evidence.name}, the variance between "
                f"areas is poorly known and was estimated by {method!r}. The intervals may be too "
                "narrow."
            )
        x = design_rows(design, problem.averaging @ problem.units.x)
        data = x, evidence.rows, evidence.y, evidence.sampling, method
        effects: Effects = (
            SpatialEffects(*data, proximity(problem)) if self.spatial else IndependentEffects(*data)
        ).fitted()
        if effects.variance == 0:
            warn_of_zero_variance(evidence.name)
        return _Fit(evidence, design, effects, self.back_transform, self.correct_mse)


@dataclass(frozen=True, eq=False)
class _Fit:
    evidence: Evidence
    design: Design
    effects: Effects
    back_transform: BackTransform
    correct_mse: bool

    @cached_property
    def prediction(self) -> Prediction:
        return self.effects.predict()

    @cached_property
    def estimate(self) -> Floats:
        spread = self.prediction.conditional * (self.back_transform == "expected")
        if self.back_transform == "crude":
            spread = self.effects.mse(self.prediction)
        mean = self.evidence.scale.moments(self.prediction.mean, spread)[0]
        return np.clip(mean, *self.evidence.bounds)

    @cached_property
    def plausible(self) -> "_Fit":
        """The model that errors are judged under. A variance of zero would claim too much."""
        if self.effects.variance > 0:
            return self
        return replace(self, effects=replace(self.effects, method="amrl").fitted())

    def uncertainty(self, replicates: int, seed: int) -> Uncertainty:
        mean, scale = self.evidence.within_bounds(self.prediction.mean), self.evidence.scale
        if replicates:
            both = bootstrap_errors(self, replicates, seed)
            errors, (mse, reported) = both[..., 0], np.mean(both**2, axis=0).T
        else:
            mse, reported = self._analytic_mse()
            errors = self.plausible.prediction.errors(np.random.default_rng(seed), DRAWS)
            errors *= np.sqrt(mse / np.maximum(np.mean(errors**2, axis=0), 1e-300))
        assumed = self.plausible.prediction
        doubt = assumed.conditional * (1 - assumed.shrinkage) * assumed.variance_cv
        reach = critical_values(mse, doubt) * np.sqrt(mse)
        lower, upper = self.evidence.back(mean - reach), self.evidence.back(mean + reach)
        return Uncertainty(np.sqrt(reported), lower, upper, scale.inverse(mean - errors))

    def simulate(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """New direct estimates, and the truth on both scales."""
        model, sampling = self.plausible, self.evidence.sampling
        synthetic, effects = model.prediction.synthetic, model.effects.draw_effects(rng)
        truth = synthetic + effects
        y = truth[self.evidence.rows] + np.sqrt(sampling) * rng.standard_normal(len(sampling))
        possible = self.evidence.back(self.evidence.within_bounds(synthetic) + effects)
        return y, np.column_stack([truth, possible])

    def refit(self, sample: Floats, rng: np.random.Generator) -> Floats:
        """The estimates on both scales."""
        fit = replace(self, effects=replace(self.effects, y=sample).fitted())
        return np.column_stack([fit.prediction.mean, fit.estimate])

    def summary(self) -> ModelSummary:
        prediction, effects, rows = self.prediction, self.effects, self.evidence.rows
        area_effects = np.full(len(prediction.mean), np.nan)
        area_effects[rows] = (prediction.mean - prediction.synthetic)[rows]
        parameters: dict[str, Any] = {"variance_method": effects.method}
        if isinstance(effects, SpatialEffects):
            parameters["spatial_correlation"] = effects.correlation
        return ModelSummary(
            notes=[_VAGUE_VARIANCE] if prediction.variance_cv > 0.5 else [],
            parameters=parameters,
            variances={"area": effects.variance},
            coefficients=coefficient_table(
                self.design, prediction.coefficients, prediction.covariance
            ),
            fitted=self.evidence.fitted_table(
                prediction.synthetic[rows], prediction.mean[rows], effects.variance
            ),
            area_effects=area_effects,
            shrinkage=prediction.shrinkage,
        )

    def _analytic_mse(self) -> tuple[Floats, Floats]:
        """On the model's scale and on the indicator's."""
        prediction, effects, scale = self.prediction, self.effects, self.evidence.scale
        if self.plausible is self:
            mse = effects.mse(prediction, self.correct_mse)
        else:
            other = self.plausible.prediction
            mse = other.first_order_mse + (other.mean - prediction.mean) ** 2
        if scale.name == "log" and self.back_transform == "crude":
            return mse, self.estimate**2 * mse
        slud_maiti = scale.name == "log" and self.back_transform == "expected" and self.correct_mse
        if slud_maiti and isinstance(effects, IndependentEffects) and self.plausible is self:
            return mse, effects.lognormal_mse(prediction)
        mean, variance = scale.moments(self.evidence.within_bounds(prediction.mean), mse)
        return mse, variance + (np.clip(mean, *self.evidence.bounds) - self.estimate) ** 2
