"""Indicators of households whose outcome is a prediction plus any one of a set of residuals."""

from dataclasses import dataclass

import numpy as np

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats, Problem

_PREDICTION_POINTS = 64
_RESIDUAL_POINTS = 128


@dataclass(frozen=True, eq=False)
class Residuals:
    """A weighted distribution, sorted."""

    values: Floats
    chance: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> "Residuals":
        """The distribution of `values` about their mean."""
        order, chance = np.argsort(values), weight / weight.sum()
        return cls(values[order] - chance @ values, chance[order])


@dataclass(frozen=True, eq=False)
class Smearing:
    """Duan's (1983) smearing, for predictions of a problem's units on the plain or log scale."""

    problem: Problem
    log: bool
    floor: float  # the least possible outcome

    def by_unit(self, indicator: Indicator, centre: Floats, residuals: Residuals) -> Floats:
        """Each unit's expected value of an additive indicator."""
        # Either way the outcome is shift + scale * t, so moments of t below a limit suffice.
        shift, scale = (0.0, np.exp(centre)) if self.log else (centre, 1.0)
        t = np.exp(residuals.values) if self.log else residuals.values
        line = self.problem.units.line
        if indicator.power is None or line is None:
            return shift + scale * (residuals.chance @ t)
        moments = np.cumsum(residuals.chance * t ** np.arange(3)[:, None], axis=1)
        moments = np.pad(moments, ((0, 0), (1, 0)))
        at_floor, poor = (
            moments[:, np.searchsorted(t, (limit - shift) / scale)] for limit in (self.floor, line)
        )
        (m0, m1, m2), a, b = poor - at_floor, 1 - shift / line, scale / line
        expected = (m0, a * m0 - b * m1, a**2 * m0 - 2 * a * b * m1 + b**2 * m2)[indicator.power]
        return np.maximum(expected + at_floor[0], 0)

    def by_area(self, indicator: Indicator, centre: Floats, residuals: Residuals) -> Floats:
        """Each area's value of any indicator."""
        if indicator.is_additive:
            return self.problem.averaging @ self.by_unit(indicator, centre, residuals)
        units, values = self.problem.units, []
        centre, t = (np.exp(v) if self.log else v for v in (centre, residuals.values))
        t, chance = _condense(t, residuals.chance, _RESIDUAL_POINTS)
        cuts = np.flatnonzero(np.diff(units.area)) + 1
        for points, share in zip(np.split(centre, cuts), np.split(units.share, cuts), strict=True):
            points, share = points[share > 0], share[share > 0]
            if len(t) > 1:
                points, share = _condense(points, share, _PREDICTION_POINTS)
            y = np.multiply.outer(points, t) if self.log else np.add.outer(points, t)
            weight = np.outer(share, chance).ravel()
            values.append(indicator.of(np.maximum(y.ravel(), self.floor), weight))
        return np.array(values)


def _condense(values: Floats, weight: Floats, points: int) -> tuple[Floats, Floats]:
    """The means of equally likely slices of a distribution, which keep its own mean."""
    if len(values) <= points:
        return values, weight
    order = np.argsort(values)
    cumulative = np.r_[0, np.cumsum(weight[order])] / weight.sum()
    totals = np.r_[0, np.cumsum((weight * values)[order])] / weight.sum()
    means = np.diff(np.interp(np.linspace(0, 1, points + 1), cumulative, totals)) * points
    return means, np.full(points, 1 / points)
