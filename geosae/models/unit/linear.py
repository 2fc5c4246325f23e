"""Fits the linear nested-error model to a transformed outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geosae.models.problem import Floats
from geosae.models.transform_choice import fit_transform, refit_transform
from geosae.models.transforms import Transform, TransformName
from geosae.models.unit.families import Gaussian
from geosae.models.unit.locations import Locations
from geosae.models.unit.model import Model, Rows
from geosae.models.unit.moments import Regressors
from geosae.models.unit.nesting import Nesting
from geosae.models.unit.reml import Criterion, Likelihood
from geosae.models.unit.weighting import Weighting, calibration


@dataclass(eq=False)
class LinearFitter:
    """Variances from the unweighted likelihood; coefficients and effects with the weights."""

    x: Floats
    nesting: Nesting
    weighting: Weighting
    slopes: Sequence[int]
    locations: Locations | None
    transform: TransformName
    precision: Floats | float = 1.0

    def __post_init__(self) -> None:
        def regressors(weight: Floats | float) -> Regressors:
            return Regressors(self.x, self.nesting, weight, self.precision, self.slopes)

        self.plain = regressors(1.0)
        self.weighted = regressors(self.weighting.weight) if self.weighting.matters else None
        self.rows = Rows(self.x, self.nesting.area, self.nesting.group, None)

    def fit(self, y: Floats, likelihood: Likelihood) -> Model:
        """Learn the transformation and the model."""
        criterion = Criterion(likelihood)
        transform = fit_transform(
            self.transform, y, self.weighting.weight, Judge(self.plain, criterion)
        )
        return self._fit(transform, y, criterion, None, 1e-8)

    def refit(self, y: Floats, likelihood: Likelihood, start: Model) -> Model:
        """Learn again from an outcome that was simulated from `start`."""
        assert isinstance(start.family, Gaussian)
        criterion = Criterion(likelihood)
        judge = Judge(self.plain, criterion, start.fit.ratios)
        transform = refit_transform(start.family.transform, y, self.weighting.weight, judge)
        return self._fit(transform, y, criterion, start.fit.ratios, 1e-3)

    def residuals(self, y: Floats, model: Model) -> Floats:
        """What the covariates and the areas' effects leave."""
        assert isinstance(model.family, Gaussian)
        return model.family.transform.forward(y) - model.outside_groups(self.rows)

    def with_precision(
        self, y: Floats, likelihood: Likelihood, start: Model, precision: Floats
    ) -> Model:
        """Learn again on the scale of `start`, with known inverse variances of the errors."""
        assert isinstance(start.family, Gaussian)
        fitter = replace(self, precision=precision)
        return fitter._fit(start.family.transform, y, Criterion(likelihood), None, 1e-8)

    def _fit(
        self,
        transform: Transform,
        y: Floats,
        criterion: Criterion,
        start: Floats | None,
        tolerance: float,
    ) -> Model:
        z = transform.forward(y)
        # Squares of an outcome far from zero would swamp its variance.
        centre = z.mean()
        moments = self.plain.moments(z - centre)
        fit = criterion.fit(moments, criterion.minimise(moments, start, tolerance))
        residual = fit.residual_variance
        if self.weighted is not None:
            weighted = self.weighted.moments(z - centre)
            if self.weighting.effects:
                fit = criterion.fit(weighted, fit.ratios, residual)
            if self.weighting.variance:
                ours, plain = (m.variance_within(fit.coefficients) for m in (weighted, moments))
                # An outcome that is the same throughout each group has nothing to weight.
                residual *= ours / plain if min(ours, plain) > 1e-9 * residual else 1.0
        fit.coefficients[0] += centre

        group = fit.variances[-1]
        doubt = self.locations.variance(fit.coefficients) if self.locations else 0.0
        if self.nesting.two_fold:
            group = max(group - doubt, 0.0)
        else:
            residual = max(residual - doubt, residual / 2)
        model = Model(fit, Gaussian(transform, np.sqrt(residual)), self.plain.random, group)
        if self.weighted is not None and not self.weighting.effects:
            left = self.residuals(y, model)
            sides = [(each.mass, each.mass * left) for each in (self.plain, self.weighted)]
            fit.coefficients[:] += calibration(self.x, *sides)
        return model


@dataclass(frozen=True, eq=False)
class Judge:
    """Rates transformations by the model's likelihood, at the best or the given variance ratios."""

    regressors: Regressors
    criterion: Criterion
    ratios: Floats | None = None

    def deviance(self, z: Floats) -> float:
        """Minus twice the log-likelihood."""
        moments = self.regressors.moments(z)
        ratios = self.criterion.minimise(moments) if self.ratios is None else self.ratios
        return self.criterion.at(moments, ratios)

    def residuals(self, z: Floats) -> Floats:
        """What the covariates leave."""
        x = self.regressors.x
        return z - x @ np.linalg.lstsq(x, z)[0]
