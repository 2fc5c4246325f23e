"""Sufficient statistics of the nested-error model, and generalised least squares from them.

The last column of every matrix is the response. Variances are ratios to the residual one: the
area's intercept, its slopes, and last the group's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geosae.models.problem import Floats
from geosae.models.unit.nesting import Nesting


class Regressors:
    """The sums over rows that do not involve the response, which many responses then share.

    `weight` holds survey weights, and `precision` known inverse residual variances. Column 0 of
    `x` is the intercept; `slopes` are the other columns whose coefficients vary by area.
    """

    def __init__(
        self,
        x: Floats,
        nesting: Nesting,
        weight: Floats | float = 1.0,
        precision: Floats | float = 1.0,
        slopes: Sequence[int] = (),
    ) -> None:
        self.x, self.nesting, self.random = x, nesting, [0, *slopes]
        group, rows = nesting.group, len(x)
        self.mass = np.ones(rows) * weight * precision
        self.total = np.bincount(group, self.mass)
        # How much more a group's weights add up to than its effective size.
        self.inflation = np.bincount(group, self.mass * weight) / self.total
        averaging = self.mass / self.total[group], group, np.arange(rows + 1)
        self.means = sparse.csc_array(averaging, shape=(len(self.total), rows)) @ x
        self.centred = x - self.means[group]
        self.weighted = self.centred * self.mass[:, None]
        self.within = self.weighted.T @ self.centred

    def moments(self, y: Floats) -> "Moments":
        """The sufficient statistics for the response `y`."""
        means = np.bincount(self.nesting.group, self.mass * y) / self.total
        centred = y - means[self.nesting.group]
        within = np.empty((len(self.within) + 1,) * 2)
        within[:-1, :-1] = self.within
        within[-1, :-1] = within[:-1, -1] = centred @ self.weighted
        within[-1, -1] = (self.mass * centred) @ centred
        means = np.column_stack([self.means, means])
        return Moments(self, within, means, self._within_areas(centred))

    def _within_areas(self, centred_y: Floats) -> Floats:
        nesting = self.nesting
        products = np.zeros((len(nesting.sampled), len(self.random), len(self.within) + 1))
        for position, column in enumerate(self.random[1:], start=1):
            entries = (
                self.weighted[:, column],
                nesting.parent[nesting.group],
                np.arange(len(centred_y) + 1),
            )
            summing = sparse.csc_array(entries, shape=(len(products), len(centred_y)))
            products[:, position, :-1] = summing @ self.centred
            products[:, position, -1] = summing @ centred_y
        return products


@dataclass(frozen=True, eq=False)
class Moments:
    """All that the likelihood needs: its cost grows with groups, and not with rows."""

    regressors: Regressors
    within: Floats  # cross-products within groups
    means: Floats  # groups by columns
    within_areas: Floats  # the rows of `within` for the random columns, by sampled area

    def variance_within(self, coefficients: Floats) -> float:
        """The weighted variance of the residuals about their groups' means."""
        contrast, regressors = np.append(-coefficients, 1), self.regressors
        return contrast @ self.within @ contrast / (regressors.total - regressors.inflation).sum()

    def absorb(self, ratios: Floats) -> "Absorbed":
        """Integrate out the random effects.

        With survey weights these are the estimating equations of You and Rao (2002): each level
        is shrunk as if it had its effective size.
        """
        regressors, nesting = self.regressors, self.regressors.nesting
        effective = regressors.total / regressors.inflation
        kept = 1 / (1 + ratios[-1] * effective)
        precision = regressors.total * kept
        weighted = self.means * precision[:, None]
        loadings = self.means[:, regressors.random]
        sums = self.within_areas + nesting.sum_by_area(loadings[:, :, None] * weighted[:, None, :])
        inflation = nesting.sum_by_area(precision * regressors.inflation) / sums[:, 0, 0]
        sums /= inflation[:, None, None]

        roots = np.sqrt(np.outer(ratios[:-1], ratios[:-1]))
        core = np.eye(len(roots)) + roots * sums[:, :, regressors.random]
        if len(roots) == 1:  # the usual case, for which a batched inverse is slow
            covariance, determinants = roots / core, core
        else:
            covariance, determinants = roots * np.linalg.inv(core), np.linalg.det(core)
        effects = covariance @ sums
        columns = len(self.within)
        explained = (sums * inflation[:, None, None]).reshape(-1, columns)
        gram = self.within + weighted.T @ self.means - explained.T @ effects.reshape(-1, columns)
        log_determinant = np.log(determinants).sum() - np.log(kept).sum()
        return Absorbed(gram, log_determinant, sums, effects, covariance, precision, 1 - kept)


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The moments under the covariance V of the rows, in units of the residual variance."""

    gram: Floats  # [X y]' V⁻¹ [X y]
    log_determinant: float  # of V
    sums: Floats  # by sampled area: the random columns' products with all columns
    effects: Floats  # by sampled area: the predicted effects, were each column the response
    covariance: Floats  # by sampled area: of its effects, given the sample
    precision: Floats  # of each group's mean, given the area's effects
    shrinkage: Floats  # by group: the weight of its own rows
