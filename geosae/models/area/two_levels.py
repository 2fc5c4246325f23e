"""Effects of areas (v) and of subareas (u) behind direct estimates y = x b + v + u + e of places.

A place is a sampled subarea, or a cluster known only to lie in one of several. Given v, places
are independent, so every formula is a sum over an area's places and the cost is linear.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import optimize, sparse

from geosae.models.area.area_variance import Regression
from geosae.models.problem import Floats, Ints

Method = Literal["reml", "amrl"]
_STARTS = ((0.3, 0.3), (0.01, 0.3), (0.3, 0.01))
_LARGEST_RATIO = 100.0


@dataclass(frozen=True, eq=False)
class Targets:
    """Weighted sums of subareas, each inside one area."""

    area: Ints
    x: Floats  # the weighted sums of the covariates
    total: Floats  # of the weights
    squares: Floats  # of the weights
    places: sparse.csr_array  # targets by places: the weight on each place's subarea effect


@dataclass(frozen=True, eq=False)
class TwoLevelEffects:
    """The model for places with covariates `x` in `area`."""

    x: Floats
    y: Floats
    sampling: Floats
    area: Ints
    members: sparse.csr_array  # areas by places
    method: Method
    area_variance: float = np.nan
    subarea_variance: float = np.nan

    def at(self, variances: Floats) -> Self:
        """With the given variances of areas and of subareas."""
        return replace(self, area_variance=variances[0], subarea_variance=variances[1])

    def fitted(self) -> Self:
        """With the variances estimated."""
        residuals = Regression.of(self.x, self.y, np.ones(len(self.y))).residuals
        spread = residuals @ residuals / (len(self.y) - self.x.shape[1]) + np.median(self.sampling)
        adjusted = self.method == "amrl"

        def deviance(ratios: Floats) -> tuple[float, Floats]:
            value, score = self.at(spread * ratios).log_likelihood()
            if adjusted:
                return -value - np.log(ratios[0]), -spread * score - [1 / ratios[0], 0]
            return -value, -spread * score

        start = min(_STARTS, key=lambda ratios: deviance(np.array(ratios))[0])
        bounds = [(1e-9 * adjusted, _LARGEST_RATIO), (0, _LARGEST_RATIO)]
        found = optimize.minimize(
            deviance, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-13}
        )
        return self.at(spread * found.x)

    def log_likelihood(self) -> tuple[float, Floats]:
        """The residual log-likelihood up to a constant, and its slope in each variance."""
        weight, totals, left = self._weight, self._totals, self._left
        solved_x, solved = self._solved_x, self.solve(self.residuals[:, None])[:, 0]
        value = np.log(weight).sum() - np.log1p(self.area_variance * totals).sum()
        value += np.linalg.slogdet(self.covariance)[1] - self.residuals @ solved

        def absorbed(columns: Floats) -> float:
            return float(np.sum(columns @ self.covariance * columns))

        of_areas = np.sum((self.members @ solved) ** 2) + absorbed(self.members @ solved_x)
        of_areas -= totals @ (1 - left * totals)
        of_subareas = solved @ solved + absorbed(solved_x)
        of_subareas -= weight.sum() - left @ (self.members @ weight**2)
        return float(value / 2), np.array([of_areas, of_subareas]) / 2

    def solve(self, columns: Floats) -> Floats:
        """The inverse of the covariance of y, times `columns`."""
        weight = self._weight[:, None]
        effects = self._left[:, None] * (self.members @ (weight * columns))
        return weight * (columns - effects[self.area])

    @cached_property
    def covariance(self) -> Floats:
        """Of the coefficients."""
        return np.linalg.inv(self.x.T @ self._solved_x).astype(float)

    @cached_property
    def coefficients(self) -> Floats:
        return self.covariance @ (self._solved_x.T @ self.y)

    @cached_property
    def residuals(self) -> Floats:
        return self.y - self.x @ self.coefficients

    @cached_property
    def area_effects(self) -> Floats:
        return self._left * (self.members @ (self._weight * self.residuals))

    @property
    def shrinkage(self) -> Floats:
        """By area, the weight of its own sample in its effect."""
        return self._left * self._totals

    def mean(self, targets: Targets) -> Floats:
        """The best linear unbiased predictions."""
        return targets.x @ self.coefficients + self._effects(targets, self.residuals[:, None])[:, 0]

    def conditional(self, targets: Targets) -> Floats:
        """The variance that would be left if all parameters were known."""
        unseen = targets.squares - targets.places.power(2) @ self._own
        from_area = self._left[targets.area] * self._exposure(targets) ** 2
        return self.subarea_variance * np.maximum(unseen, 0) + from_area

    def loadings(self, targets: Targets) -> Floats:
        """Times standard normals, the errors that come from the coefficients."""
        return (targets.x - self._effects(targets, self.x)) @ np.linalg.cholesky(self.covariance)

    def sensitivity(self, targets: Targets, of: Callable[[Self, Targets], Floats]) -> Floats:
        """The variance that estimating the two variances gives to `mean` or `conditional`.

        The derivatives are taken across a standard error either way.
        """
        w, w2, w3 = (self.members @ self._weight**power for power in (1, 2, 3))
        left, kept = self._left, 1 - self.shrinkage
        cross = w2 @ kept**2
        own = np.sum(w2 - 2 * left * w3 + (left * w2) ** 2)
        information = np.array([[np.sum((w * kept) ** 2), cross], [cross, own]]) / 2
        values, vectors = np.linalg.eigh(np.linalg.pinv(information, 1e-9, hermitian=True))
        centre = np.array([self.area_variance, self.subarea_variance])
        error = np.zeros(len(targets.area))
        for step in (vectors * np.sqrt(np.maximum(values, 0))).T:
            up, down = (of(self.at(np.maximum(centre + s, 0)), targets) for s in (step, -step))
            error += (up - down) ** 2 / 4
        return error

    def _effects(self, targets: Targets, columns: Floats) -> Floats:
        """The random effects that each column would predict, if it held the residuals."""
        of_areas = self._left[:, None] * (self.members @ (self._weight[:, None] * columns))
        direct = targets.places @ (self._own[:, None] * columns)
        return direct + self._exposure(targets)[:, None] * of_areas[targets.area]

    def _exposure(self, targets: Targets) -> Floats:
        """How far a target moves with its area's effect, given the places' estimates."""
        return targets.total - targets.places @ self._own

    @cached_property
    def _weight(self) -> Floats:
        return 1 / (self.subarea_variance + self.sampling)

    @cached_property
    def _own(self) -> Floats:
        return self.subarea_variance * self._weight

    @cached_property
    def _totals(self) -> Floats:
        return self.members @ self._weight

    @cached_property
    def _left(self) -> Floats:
        """The variance of each area's effect, given its places."""
        return self.area_variance / (1 + self.area_variance * self._totals)

    @cached_property
    def _solved_x(self) -> Floats:
        return self.solve(self.x)
