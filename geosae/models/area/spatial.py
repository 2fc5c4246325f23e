"""The Fay-Herriot predictor with simultaneously autoregressive area effects, u = rho W u + v."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geosae.errors import InputError
from geosae.models.area.area_variance import (
    LI_LAHIRI_METHODS,
    PROFILE_METHODS,
    Method,
    estimate_area_variance,
    log_likelihood,
    maximise,
)
from geosae.models.area.eblup import Prediction, guarded
from geosae.models.problem import Floats, Ints, Problem
from geosae.runtime.notices import counted, listing, warn

LARGEST_CORRELATION = 0.99
_GRID = np.linspace(-LARGEST_CORRELATION, LARGEST_CORRELATION, 7)
# The model holds a dozen dense matrices of areas by areas.
_MOST_AREAS = 4_000


def proximity(problem: Problem) -> sparse.csr_array:
    """The neighbours' weights, adding up to one for each area that has any."""
    if problem.neighbours is None or not problem.neighbours.count_nonzero():
        raise InputError(
            "A spatial model needs to know which areas are neighbours, and none are. Give "
            "boundaries or the population's neighbours, or turn spatial off."
        )
    if len(problem.areas) > _MOST_AREAS:
        raise InputError(
            f"A spatial model can take {_MOST_AREAS:,} areas, and there are "
            f"{len(problem.areas):,}. Turn spatial off, or model each region by itself."
        )
    totals = problem.neighbours.sum(axis=1)
    if (alone := totals == 0).any():
        warn(
            f"The spatial model gives an independent effect to {counted(alone.sum(), 'area')} "
            f"with no neighbour: {listing(problem.areas[alone])}."
        )
    return sparse.csr_array(sparse.diags_array(1 / np.where(alone, 1, totals)) @ problem.neighbours)


@dataclass(frozen=True, eq=False)
class SpatialEffects:
    """The model for areas with covariates `x`, of which `rows` have `y` and `sampling`."""

    x: Floats
    rows: Ints
    y: Floats
    sampling: Floats
    method: Method
    neighbours: sparse.csr_array
    variance: float = np.nan  # of v
    correlation: float = np.nan

    def fitted(self) -> Self:
        """With the variance and the correlation estimated."""
        correlation = maximise(lambda rho: self._profile(rho)[0], _GRID, tolerance=1e-6)
        return replace(self, variance=self._profile(correlation)[1], correlation=correlation)

    def predict(self) -> Prediction:
        x, effects = self.x[self.rows], self.variance * self._pattern
        covariance = np.linalg.inv(x.T @ self._precision @ x).astype(float)
        coefficients = covariance @ x.T @ self._precision @ self.y
        synthetic = self.x @ coefficients
        joint = effects - self._gain @ effects[self.rows]
        shrinkage = np.zeros(len(self.x))
        shrinkage[self.rows] = np.diag(self._gain[self.rows])
        return Prediction(
            coefficients=coefficients,
            covariance=covariance,
            synthetic=synthetic,
            mean=synthetic + self._gain @ (self.y - synthetic[self.rows]),
            shrinkage=shrinkage,
            conditional=np.diag(joint),
            loadings=(self.x - self._gain @ x) @ np.linalg.cholesky(covariance),
            joint=joint,
        )

    def mse(self, prediction: Prediction, corrected: bool = True) -> Floats:
        """Singh, Shukla and Kundu (2005), written so that it holds for unsampled areas too."""
        rows, precision, pattern = self.rows, self._precision, self._pattern
        square = (self.neighbours.T @ self.neighbours).toarray()
        tilt = pattern @ (self.neighbours + self.neighbours.T - 2 * self.correlation * square)
        # Derivatives of the effects' covariance, by log variance and by correlation.
        slopes = [self.variance * pattern, self.variance * tilt @ pattern]
        bend = 2 * (tilt @ slopes[1] - slopes[0] @ square @ pattern)

        weighted = precision @ self.x[rows]
        absorbed = weighted @ prediction.covariance @ weighted.T
        sampled = [slope[np.ix_(rows, rows)] for slope in slopes]
        scores = [(precision - absorbed) @ slope for slope in sampled]
        uncertainty = np.linalg.pinv([[np.sum(a * b.T) / 2 for a in scores] for b in scores])
        drift = np.array([float(self.method in LI_LAHIRI_METHODS), 0.0])
        if self.method in PROFILE_METHODS:
            drift -= [np.sum(absorbed * slope) / 2 for slope in sampled]

        error = np.eye(len(self.x))
        error[:, rows] -= self._gain
        moves = [error @ slope for slope in slopes]
        changes = np.array([np.sum(move * error, axis=1) for move in moves])
        from_gain = sum(
            uncertainty[j, k] * np.sum(moves[j][:, rows] @ precision * moves[k][:, rows], axis=1)
            for j, k in np.ndindex(2, 2)
        )
        curved = uncertainty[0, 1] * changes[1]
        curved += uncertainty[1, 1] * np.sum(error @ bend * error, axis=1) / 2
        first = prediction.first_order_mse
        if not corrected:
            return first + from_gain
        return guarded(first + 2 * from_gain - curved - uncertainty @ drift @ changes, first)

    def draw_effects(self, rng: np.random.Generator) -> Floats:
        """New effects for all areas."""
        shocks = np.sqrt(self.variance) * rng.standard_normal(len(self.x))
        return self._spillover(self.correlation) @ shocks

    @cached_property
    def _pattern(self) -> Floats:
        spillover = self._spillover(self.correlation)
        return spillover @ spillover.T

    @cached_property
    def _precision(self) -> Floats:
        effects = self.variance * self._pattern[np.ix_(self.rows, self.rows)]
        return np.linalg.inv(effects + np.diag(self.sampling)).astype(float, copy=False)

    @cached_property
    def _gain(self) -> Floats:
        return self.variance * self._pattern[:, self.rows] @ self._precision

    def _spillover(self, correlation: float) -> Floats:
        system = sparse.eye_array(len(self.x)) - correlation * self.neighbours
        return splu(sparse.csc_array(system)).solve(np.eye(len(self.x)))

    def _profile(self, correlation: float) -> tuple[float, float]:
        """The best log-likelihood at this correlation, and the variance that gives it."""
        # One rotation makes both effects and errors independent: an ordinary Fay-Herriot model.
        root = np.sqrt(self.sampling)
        scaled = self._spillover(correlation)[self.rows] / root[:, None]
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        values = np.maximum(values, values[-1] * 1e-15)
        rotation = vectors.T / root / np.sqrt(values)[:, None]
        rotated = rotation @ self.x[self.rows], rotation @ self.y, 1 / values
        variance = estimate_area_variance(*rotated, self.method)
        return log_likelihood(variance, *rotated, self.method) - np.log(values).sum() / 2, variance
