"""The Fay-Herriot predictor with independent area effects, and its second-order MSE."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geosae.models.area.area_variance import (
    Method,
    Regression,
    estimate_area_variance,
    precision_of_estimate,
)
from geosae.models.problem import Floats, Ints


@dataclass(frozen=True, eq=False)
class Prediction:
    """For every area, on the model's scale."""

    coefficients: Floats
    covariance: Floats  # of the coefficients
    synthetic: Floats  # the regression alone
    mean: Floats
    shrinkage: Floats  # the weight of the area's own estimate
    conditional: Floats  # the variance that would be left if all parameters were known
    loadings: Floats  # times standard normals, the errors that come from the coefficients
    joint: Floats | None = None  # the covariance behind `conditional`, if areas are dependent

    @property
    def first_order_mse(self) -> Floats:
        """The MSE if the variances were known."""
        return self.conditional + (self.loadings**2).sum(axis=1)

    @property
    def variance_cv(self) -> float:
        """The standard error of the effects' estimated variance, over that variance."""
        return float(np.sqrt(2 / max(np.sum(self.shrinkage**2), 1e-300)))

    def errors(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws by areas, with the correlation between areas that the model implies."""
        own = rng.standard_normal((count, len(self.mean)))
        if self.joint is None:
            own *= np.sqrt(self.conditional)
        else:
            values, vectors = np.linalg.eigh(self.joint)
            own = own @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return own + rng.standard_normal((count, self.loadings.shape[1])) @ self.loadings.T


@dataclass(frozen=True, eq=False)
class IndependentEffects:
    """The model for areas with covariates `x`, of which `rows` have `y` and `sampling`."""

    x: Floats
    rows: Ints
    y: Floats
    sampling: Floats
    method: Method
    variance: float = np.nan

    def fitted(self) -> Self:
        """With the variance estimated."""
        variance = estimate_area_variance(self.x[self.rows], self.y, self.sampling, self.method)
        return replace(self, variance=variance)

    def predict(self) -> Prediction:
        weight = 1 / (self.variance + self.sampling)
        fit = Regression.of(self.x[self.rows], self.y, weight)
        covariance = np.linalg.inv(fit.information).astype(float)
        shrinkage, residuals = self._spread(self.variance * weight), self._spread(fit.residuals)
        synthetic = self.x @ fit.coefficients
        return Prediction(
            coefficients=fit.coefficients,
            covariance=covariance,
            synthetic=synthetic,
            mean=synthetic + shrinkage * residuals,
            shrinkage=shrinkage,
            conditional=self.variance * (1 - shrinkage),
            loadings=(1 - shrinkage)[:, None] * self.x @ np.linalg.cholesky(covariance),
        )

    def mse(self, prediction: Prediction, corrected: bool = True) -> Floats:
        """Prasad and Rao (1990), less what the bias of the variance adds to it."""
        weight, _, uncertainty, bias = self._terms(prediction)
        slope = (1 - prediction.shrinkage) ** 2
        first = prediction.first_order_mse
        if not corrected:
            return first + slope * uncertainty * weight
        return guarded(first + slope * (2 * uncertainty * weight - bias), first)

    def lognormal_mse(self, prediction: Prediction) -> Floats:
        """Slud and Maiti (2006): the MSE of exp(mean + conditional / 2)."""
        weight, leverage, uncertainty, bias = self._terms(prediction)
        if self.method == "ml":
            bias *= 2  # as in emdi; it errs on the large side by a per cent or two
        slope, kept = (1 - prediction.shrinkage) ** 2, np.exp(-prediction.conditional)
        growth = (1 + 3 * prediction.shrinkage) ** 2 / 4 + weight
        from_parameters = slope * kept * (leverage + uncertainty * growth)
        curvature = 2 + kept * (2 * slope - 2 - slope * weight - slope**2 / 2)
        plug_in_bias = (
            2 * (1 - kept) * leverage + bias * (2 + (slope - 2) * kept) + uncertainty * curvature
        )
        leading = 1 - kept + from_parameters
        square = np.exp(2 * (prediction.synthetic + self.variance))
        return square * guarded(leading - plug_in_bias, leading)

    def draw_effects(self, rng: np.random.Generator) -> Floats:
        """New effects for all areas."""
        return np.sqrt(self.variance) * rng.standard_normal(len(self.x))

    def _terms(self, prediction: Prediction) -> tuple[Floats, Floats, float, float]:
        weight = 1 / (self.variance + self.sampling)
        leverage = np.sum(self.x @ prediction.covariance * self.x, axis=1)
        precision = precision_of_estimate(self.method, self.variance, weight, leverage[self.rows])
        return self._spread(weight), leverage, *precision

    def _spread(self, values: Floats) -> Floats:
        """Over all areas, with zero for the unsampled."""
        spread = np.zeros(len(self.x))
        spread[self.rows] = values
        return spread


def guarded(mse: Floats, first_order: Floats) -> Floats:
    """With few areas a second-order correction can swallow the term that it corrects."""
    return np.maximum(mse, first_order / 2)
