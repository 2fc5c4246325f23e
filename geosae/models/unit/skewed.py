"""Intervals that follow the estimate: narrower near a bound, and longer away from it.

The usual bootstrap MSE averages over all that an area might have been. On the probit scale of a
share, or the log scale of a mean, errors hardly depend on the level, so they carry over to the
level that the area's own sample shows.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from geosae.models.bootstrap import Generative
from geosae.models.problem import Floats
from geosae.models.uncertainty import Uncertainty

_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Levelled:
    """A model whose estimates and truths are on those scales."""

    model: Generative
    bounds: Floats
    # Areas by indicators: added at each bound, so that an area with nobody poor has a logarithm.
    padding: Floats

    @classmethod
    def of(cls, model: Generative, estimate: Floats, bounds: Floats, one_household: Floats) -> Self:
        """`one_household` is a household's share of each area."""
        unit = np.where(np.isfinite(bounds[1]), 1.0, np.abs(estimate))
        return cls(model, bounds, (_FLOOR + one_household[:, None]) * unit + 1e-300)

    def simulate(self, rng: np.random.Generator) -> tuple[Any, Floats]:
        """Draw a population; return its sample and its true indicators."""
        sample, truth = self.model.simulate(rng)
        return sample, self._forward(truth)

    def refit(self, sample: Any, rng: np.random.Generator) -> Floats:
        """Estimate from a simulated sample."""
        return self._forward(self.model.refit(sample, rng))

    def uncertainty(self, estimate: Floats, errors: Floats, freedom: int) -> Uncertainty:
        """From this model's bootstrap errors, and the degrees of freedom of the areas' variance."""
        # The errors' spread is itself estimated: from so many areas, and so many replicates.
        reach = stdtrit(1 / (1 / freedom + 1 / len(errors)), 0.975) * errors.std(axis=0)
        draws = self._inverse(self._forward(estimate) - errors)
        centre = self._forward(estimate) - errors.mean(axis=0)
        lower, upper = self._inverse(centre - reach), self._inverse(centre + reach)
        se = np.sqrt(np.mean((draws - estimate) ** 2, axis=0))
        return Uncertainty(se, np.minimum(lower, estimate), np.maximum(upper, estimate), draws)

    def _forward(self, values: Floats) -> Floats:
        floored, capped = np.isfinite(self.bounds)
        above = np.where(floored, np.clip(values, *self.bounds) - self.bounds[0] + self.padding, 1)
        return np.select([capped, floored], [ndtri(above / self._span), np.log(above)], values)

    def _inverse(self, values: Floats) -> Floats:
        floored, capped = np.isfinite(self.bounds)
        above = np.where(capped, self._span * ndtr(values), np.exp(np.where(floored, values, 0)))
        return np.where(floored, self.bounds[0] + above - self.padding, values).clip(*self.bounds)

    @property
    def _span(self) -> Floats:
        return 1 + 2 * self.padding  # whatever has an upper bound is a share
