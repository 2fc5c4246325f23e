"""A fitted nested-error model, and what it says of any household."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats, Ints
from geosae.models.transforms import Numbers
from geosae.models.unit.families import Family
from geosae.models.unit.reml import NestedFit

NO_GROUP = -1


@dataclass(frozen=True, eq=False)
class Rows:
    """Households, or sets of like ones, as the model sees them."""

    x: Floats  # in the design's columns
    area: Ints
    group: Ints  # the survey's group whose effect the row shares, or NO_GROUP
    line: Floats | None


@dataclass(frozen=True, eq=False)
class Model:
    """The parameters, and the effects given the sample."""

    fit: NestedFit
    family: Family
    random: Sequence[int]  # the columns whose coefficients vary by area, the intercept first
    group_variance: float  # in the population, where nobody's position is in doubt

    def predictor(self, rows: Rows, area_effects: Floats, group_effects: Floats) -> Floats:
        """The linear predictor under the given effects."""
        of_areas = np.einsum("rq,rq->r", rows.x[:, self.random], area_effects[rows.area])
        return rows.x @ self.fit.coefficients + of_areas + _by_row(group_effects, rows)

    def mean(self, rows: Rows) -> Floats:
        """The predictor's mean, given the sample."""
        return self.predictor(rows, self.fit.area_effects, self.fit.group_effects)

    def outside_groups(self, rows: Rows) -> Floats:
        """The predictor's mean, given the sample, for like households of a group that it missed."""
        return self.predictor(rows, self.fit.area_effects, 0 * self.fit.group_effects)

    def loadings(self, rows: Rows) -> Floats:
        """How the predictor moves with the area's effects: a group's effect takes up a part."""
        absorbed = self.fit.group_shrinkage[:, None] * self.fit.group_loadings
        return rows.x[:, self.random] - _by_row(absorbed, rows)

    def group_doubt(self, rows: Rows) -> Floats:
        """The variance of the group's effect, given the sample and the area's effects."""
        return self.group_variance * (1 - _by_row(self.fit.group_shrinkage, rows))

    def variance(self, rows: Rows) -> Floats:
        """The predictor's variance, given the sample."""
        loadings, covariance = self.loadings(rows), self.fit.area_covariance[rows.area]
        return np.einsum("rq,rqs,rs->r", loadings, covariance, loadings) + self.group_doubt(rows)

    def expected(
        self, indicators: Sequence[Indicator], rows: Rows, mean: Floats, variance: Numbers
    ) -> Floats:
        """Additive indicators by rows, for a normal predictor."""
        parts = [self.family.expected(each, mean, variance, rows.line) for each in indicators]
        return np.reshape(parts, (len(indicators), len(mean)))

    def best(self, indicators: Sequence[Indicator], rows: Rows) -> Floats:
        """The best predictions of additive indicators, by rows."""
        return self.expected(indicators, rows, self.mean(rows), self.variance(rows))


def _by_row(by_group: Floats, rows: Rows) -> Floats:
    return np.concatenate([by_group, np.zeros_like(by_group[:1])])[rows.group]
