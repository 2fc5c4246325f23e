"""Censuses simulated as in Elbers, Lanjouw and Lanjouw (2003), without regard to the sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats
from geosae.models.unit.cells import Cells
from geosae.models.unit.heteroskedasticity import VarianceModel
from geosae.models.unit.model import Model, Rows
from geosae.models.unit.standins import StandIns, stratified_chances

# With fewer residuals than this, their distribution is too rough to draw from.
_FEWEST_RESIDUALS = 10
_DRAWS_IN_SAMPLE = 20


@dataclass(frozen=True, eq=False)
class Residuals:
    """A distribution with mean 0 and variance 1: that of some residuals, or else the normal."""

    values: Floats | None = None

    @classmethod
    def of(cls, residuals: Floats) -> Self:
        """The empirical distribution, if there is enough of it."""
        if len(residuals) < _FEWEST_RESIDUALS or np.ptp(residuals) == 0:
            return cls()
        return cls(np.sort(residuals - residuals.mean()) / residuals.std())

    def at(self, chances: Floats) -> Floats:
        """The quantiles."""
        if self.values is None:
            return ndtri(chances)
        return self.values[(chances * len(self.values)).astype(np.intp)]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws."""
        return rng.standard_normal(count) if self.values is None else rng.choice(self.values, count)


@dataclass(frozen=True, eq=False)
class SimulatedCensus:
    """Draws stand-ins' outcomes from the model, with effects and errors from the residuals."""

    model: Model
    variance_model: VarianceModel
    sample_x: Floats
    of_areas: Residuals
    of_groups: Residuals
    of_households: Residuals
    freedom: int  # of the residual variance
    indicators: Sequence[Indicator]
    cells: Cells
    standins: StandIns

    def expected(self, draws: int, rng: np.random.Generator) -> Floats:
        """The indicators' means over simulated censuses, areas by indicators."""
        mean, sd = self.cells.x @ self.model.fit.coefficients, self._sd()
        total = np.zeros((len(self.standins.people), len(self.indicators)))
        for chances in stratified_chances(rng, draws, len(total)):
            predictor = self._with_effects(mean, chances, self._draw(self.of_groups, rng), rng)
            total += self._measure(predictor + sd * self._draw(self.of_households, rng))
        return total / draws

    def in_sample(self, rows: Rows, rng: np.random.Generator) -> Floats:
        """Additive indicators by the survey's rows, given their estimated effects."""
        model, relative = self.model, self.variance_model.variances(rows.x)
        errors = self.of_households.at(stratified_chances(rng, _DRAWS_IN_SAMPLE, len(relative)))
        latent = rng.normal(model.mean(rows), np.sqrt(model.variance(rows)), errors.shape)
        latent += model.family.sd * np.sqrt(relative / relative.mean()) * errors
        y = model.family.outcome(latent)
        parts = [
            i.per_household(y, rows.line).mean(axis=0) for i in self.indicators if i.is_additive
        ]
        return np.reshape(parts, (len(parts), len(relative)))

    def simulate(self, rng: np.random.Generator) -> tuple[tuple[Floats, Floats], Floats]:
        """One census under drawn parameters: its stand-ins' own draws, and its indicators."""
        fit = self.model.fit
        coefficients = rng.multivariate_normal(fit.coefficients, fit.covariance, method="eigh")
        sd = replace(self, variance_model=self.variance_model.redrawn(rng))._sd()
        sd *= np.sqrt(rng.chisquare(self.freedom) / self.freedom)
        own, errors = self._draw(self.of_groups, rng), self._draw(self.of_households, rng)
        chances = rng.random(len(self.standins.people))
        predictor = self._with_effects(self.cells.x @ coefficients, chances, own, rng)
        first = self._measure(predictor + sd * errors)
        second = self._measure(predictor + sd * self._draw(self.of_households, rng))
        return (own, errors), first + self.standins.chance(first, second)

    def refit(self, sample: tuple[Floats, Floats], rng: np.random.Generator) -> Floats:
        """What the same stand-ins give at the estimated parameters, with no area effect."""
        own, errors = sample
        mean = (self.cells.x @ self.model.fit.coefficients)[self.standins.cell]
        return self._measure(mean + np.sqrt(self.model.group_variance) * own + self._sd() * errors)

    def _sd(self) -> Floats:
        variances = self.variance_model.variances
        relative = variances(self.cells.x) / variances(self.sample_x).mean()
        return self.model.family.sd * np.sqrt(relative)[self.standins.cell]

    def _with_effects(
        self, mean: Floats, chances: Floats, own: Floats, rng: np.random.Generator
    ) -> Floats:
        of_areas = np.sqrt(self.model.fit.variances[0]) * self.of_areas.at(chances)
        predictor = (mean + of_areas[self.cells.area])[self.standins.cell]
        if self.model.group_variance:
            effects = self.standins.mix(self.of_groups.draw(rng, len(mean)), own, rng)
            predictor += np.sqrt(self.model.group_variance) * effects
        return predictor

    def _draw(self, residuals: Residuals, rng: np.random.Generator) -> Floats:
        return residuals.draw(rng, len(self.standins.cell))

    def _measure(self, latent: Floats) -> Floats:
        return self.standins.measure(self.indicators, self.model.family, latent)
