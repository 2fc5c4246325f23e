"""The nested-error model, fitted by restricted maximum likelihood from its moments."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from geosae.models.problem import Floats
from geosae.models.unit.moments import Absorbed, Moments

Likelihood = Literal["reml", "ml", "adjusted"]
_LARGEST_RATIO = 1e8
_TINY = 1e-14


@dataclass(frozen=True, eq=False)
class NestedFit:
    """Parameters, and the distribution of the random effects given the sample."""

    coefficients: Floats
    covariance: Floats  # of the coefficients
    ratios: Floats  # to the residual variance: area intercept, area slopes, group
    residual_variance: float
    area_effects: Floats  # all areas by random columns
    area_covariance: Floats
    group_effects: Floats
    group_shrinkage: Floats
    group_loadings: Floats  # each group's mean of the random columns

    @property
    def variances(self) -> Floats:
        """Of the area's intercept and slopes, and last of the group's effect."""
        return self.ratios * self.residual_variance


@dataclass(frozen=True)
class Criterion:
    """Minus twice the log-likelihood, as a function of the variance ratios.

    "adjusted" multiplies the restricted likelihood by each effect's standard deviation, which
    keeps it above zero (Chung et al. 2013). The logistic model has `unit_scale`, and a `ridge`.
    """

    likelihood: Likelihood = "reml"
    unit_scale: bool = False
    ridge: float = 0.0

    def minimise(
        self, moments: Moments, start: Floats | None = None, tolerance: float = 1e-7
    ) -> Floats:
        """The best ratios."""
        regressors = moments.regressors
        free = len(regressors.random) + regressors.nesting.two_fold
        # In log(1 + ratio × typical size) the criterion is nearly quadratic, and zero is in reach.
        sizes = np.full(free, regressors.total.sum() / len(regressors.nesting.sampled))
        sizes[len(regressors.random) :] = regressors.total.mean()
        ratios = np.zeros(len(regressors.random) + 1)
        groups = len(regressors.nesting.sampled)

        def objective(position: Floats) -> tuple[float, Floats]:
            ratios[:free] = np.expm1(position) / sizes
            value, gradient = self.with_gradient(moments, ratios)
            return value / groups, gradient[:free] * np.exp(position) / sizes / groups

        lowest = 1e-6 if self.likelihood == "adjusted" else 0.0
        first = np.ones(free) if start is None else np.log1p(start[:free] * sizes)
        found = minimize(
            objective,
            np.maximum(first, 1e4 * lowest),
            jac=True,
            method="L-BFGS-B",
            bounds=[(lowest, np.log(_LARGEST_RATIO))] * free,
            options={"gtol": tolerance, "ftol": 1e-15, "maxiter": 200},
        )
        ratios[:free] = np.expm1(found.x) / sizes
        return ratios

    def at(self, moments: Moments, ratios: Floats) -> float:
        """The criterion's value."""
        absorbed = moments.absorb(ratios)
        return self._value(moments, absorbed, self._solve(moments, absorbed))

    def with_gradient(self, moments: Moments, ratios: Floats) -> tuple[float, Floats]:
        """The value and its derivatives, tr(Z'PZ) - |Z'Py|² / σ² for each effect Z."""
        absorbed, regressors = moments.absorb(ratios), moments.regressors
        solution = self._solve(moments, absorbed)
        # Projecting on these columns gives both the squared score and the REML term of the trace.
        basis = solution.contrast[:, None] / np.sqrt(solution.scale)
        if self.likelihood != "ml":
            basis = np.column_stack([basis, np.vstack([solution.root, 0 * solution.root[0]])])

        own = absorbed.sums[:, :, regressors.random]
        left = absorbed.sums - own @ absorbed.effects
        projected = (left.reshape(-1, len(basis)) @ basis).reshape(*left.shape[:2], -1)
        gradient = np.zeros(len(ratios))
        gradient[:-1] = np.einsum("aqq->q", left[:, :, regressors.random])
        gradient[:-1] -= np.einsum("aqk,aqk->q", projected, projected)
        if regressors.nesting.two_fold:
            gradient[-1] = _group_derivative(moments, absorbed, basis)

        value = self._value(moments, absorbed, solution)
        if self.likelihood == "adjusted":
            value -= np.log(ratios[ratios > 0]).sum()
            gradient[ratios > 0] -= 1 / ratios[ratios > 0]
        return value, gradient

    def fit(self, moments: Moments, ratios: Floats, scale: float | None = None) -> NestedFit:
        """Coefficients and effects at the given ratios, and residual variance if that is known."""
        absorbed, regressors = moments.absorb(ratios), moments.regressors
        solution, nesting = self._solve(moments, absorbed), regressors.nesting
        scale = solution.scale if scale is None else scale
        effects = np.zeros((nesting.areas, len(regressors.random)))
        effects[nesting.sampled] = absorbed.effects @ solution.contrast
        covariance = np.tile(np.diag(ratios[:-1]), (nesting.areas, 1, 1))
        covariance[nesting.sampled] = absorbed.covariance
        loadings = moments.means[:, regressors.random]
        from_area = (loadings * effects[nesting.group_area]).sum(axis=1)
        return NestedFit(
            coefficients=-solution.contrast[:-1],
            covariance=scale * solution.root @ solution.root.T,
            ratios=ratios,
            residual_variance=scale,
            area_effects=effects,
            area_covariance=scale * covariance,
            group_effects=absorbed.shrinkage * (moments.means @ solution.contrast - from_area),
            group_shrinkage=absorbed.shrinkage,
            group_loadings=loadings,
        )

    def _freedom(self, moments: Moments) -> int:
        rows, columns = moments.regressors.x.shape
        return rows if self.likelihood == "ml" else rows - columns

    def _solve(self, moments: Moments, absorbed: Absorbed) -> "_Solution":
        gram = absorbed.gram
        information = gram[:-1, :-1] + np.diag(self.ridge + _TINY * gram.diagonal()[:-1])
        root = lapack.dtrtri(np.linalg.cholesky(information), lower=True)[0].T
        rotated = gram[-1, :-1] @ root
        # A perfect fit would have no logarithm.
        squares = max(gram[-1, -1] - rotated @ rotated, _TINY * gram[-1, -1], 1e-300)
        scale = 1.0 if self.unit_scale else squares / self._freedom(moments)
        return _Solution(np.append(-root @ rotated, 1.0), root, squares, scale)

    def _value(self, moments: Moments, absorbed: Absorbed, solution: "_Solution") -> float:
        value = absorbed.log_determinant + solution.squares / solution.scale
        if self.likelihood != "ml":
            value -= 2 * np.log(solution.root.diagonal()).sum()
        return float(value + self._freedom(moments) * np.log(2 * np.pi * solution.scale))


@dataclass(frozen=True, eq=False)
class _Solution:
    contrast: Floats  # [X y] @ contrast are the residuals
    root: Floats  # root @ root' inverts X'V⁻¹X
    squares: float
    scale: float


def _group_derivative(moments: Moments, absorbed: Absorbed, basis: Floats) -> float:
    parent, precision = moments.regressors.nesting.parent, absorbed.precision
    loadings = moments.means[:, moments.regressors.random]
    left = moments.means - np.einsum("gq,gqk->gk", loadings, absorbed.effects[parent])
    projected = left @ basis
    shared = np.einsum("gq,gqr,gr->g", loadings, absorbed.covariance[parent], loadings)
    return precision.sum() - precision**2 @ (shared + np.einsum("gk,gk->g", projected, projected))
