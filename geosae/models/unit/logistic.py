"""Fits the logistic nested-error model to a yes/no outcome.

Each step fits the linear model to a working response. The response averages over what is unknown
of the effects, which makes this the Gaussian variational fit (Ormerod and Wand 2012), without most
of the downward bias that penalised quasi-likelihood has in small clusters.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logit

from geosae.models.problem import Floats
from geosae.models.unit.families import Bernoulli, logistic_moments
from geosae.models.unit.locations import Locations
from geosae.models.unit.model import Model, Rows
from geosae.models.unit.moments import Regressors
from geosae.models.unit.nesting import Nesting
from geosae.models.unit.reml import Criterion, Likelihood
from geosae.models.unit.weighting import Weighting, calibration
from geosae.runtime.notices import warn

# A normal prior with a standard deviation of 5, which matters only where covariates separate.
_RIDGE = 1 / 25
_MOST_STEPS = 100
_LONGEST_STEP = 2.0


class LogisticFitter:
    """Variances from the unweighted likelihood; coefficients and effects with the weights."""

    def __init__(
        self,
        x: Floats,
        nesting: Nesting,
        weighting: Weighting,
        slopes: Sequence[int],
        locations: Locations | None,
    ) -> None:
        self.weighting, self.slopes, self.locations = weighting, slopes, locations
        # Households with the same group and covariates count as one binomial row.
        _, first, self.row = np.unique(
            np.column_stack([nesting.group, x]), axis=0, return_index=True, return_inverse=True
        )
        self.row = self.row.ravel()
        self.nesting = nesting.take(first)
        self.rows = Rows(x[first], self.nesting.area, self.nesting.group, None)

    def fit(self, y: Floats, likelihood: Likelihood) -> Model:
        """Learn the model."""
        return self._fit(y, likelihood, None, 1e-5)

    def refit(self, y: Floats, likelihood: Likelihood, start: Model) -> Model:
        """Learn again from an outcome that was simulated from `start`."""
        return self._fit(y, likelihood, start.fit.ratios, 2e-2)

    def residuals(self, y: Floats, model: Model) -> Floats:
        """What the covariates and the areas' effects leave."""
        return y - self._outside_groups(model)[0][self.row]

    def _outside_groups(self, model: Model) -> tuple[Floats, Floats]:
        return logistic_moments(model.outside_groups(self.rows), model.fit.variances[-1])

    def _fit(
        self, y: Floats, likelihood: Likelihood, ratios: Floats | None, tolerance: float
    ) -> Model:
        criterion = Criterion(likelihood, unit_scale=True, ridge=_RIDGE)
        model = self._iterate(y, np.ones(len(y)), criterion, ratios, None, tolerance)
        weight = self.weighting.weight
        if self.weighting.matters and self.weighting.effects:
            model = self._iterate(y, weight, criterion, model.fit.ratios, model, tolerance)
        elif self.weighting.matters:
            chance, slope = self._outside_groups(model)
            left = y - chance[self.row]
            sides = [
                (np.bincount(self.row, w) * slope, np.bincount(self.row, w * left).astype(float))
                for w in (np.ones(len(y)), weight)
            ]
            model.fit.coefficients[:] += calibration(self.rows.x, *sides)
        doubt = self.locations.variance(model.fit.coefficients) if self.locations else 0.0
        return replace(model, group_variance=max(model.group_variance - doubt, 0.0))

    def _iterate(
        self,
        y: Floats,
        weight: Floats,
        criterion: Criterion,
        ratios: Floats | None,
        unweighted: Model | None,
        tolerance: float,
    ) -> Model:
        """Go on from `unweighted` with its variances, or else estimate them too."""
        total, squares = np.bincount(self.row, weight), np.bincount(self.row, weight**2)
        share = np.bincount(self.row, weight * y) / total
        mean = np.full(len(share), logit((y.sum() + 0.5) / (len(y) + 1)))
        variance = np.zeros(len(share))
        if unweighted is not None:
            mean, variance = unweighted.mean(self.rows), unweighted.variance(self.rows)
        for step in range(_MOST_STEPS):
            chance, slope = logistic_moments(mean, variance)
            slope = np.maximum(slope, 1e-9)
            precision = slope * total**2 / squares
            moments = Regressors(
                self.rows.x, self.nesting, squares / total, precision, self.slopes
            ).moments(mean + (share - chance) / slope)
            if ratios is None or (unweighted is None and step):
                ratios = criterion.minimise(moments, ratios, tolerance / 10)
            fit = criterion.fit(moments, ratios)
            model = Model(fit, Bernoulli(), [0, *self.slopes], fit.variances[-1])
            change = model.mean(self.rows) - mean
            if step and np.sqrt(np.mean(change**2)) < tolerance:
                return model
            # Shorter steps end the see-saw that very large effects can cause.
            pace = 1.0 if step < 10 else 0.5
            mean = mean + pace * change.clip(-_LONGEST_STEP, _LONGEST_STEP)
            variance = variance + pace * (model.variance(self.rows) - variance)
        warn(
            "The logistic model did not settle: the covariates or the clusters all but separate "
            "yes from no. Use fewer covariates, or compare with transform = 'none'."
        )
        return model
