"""The parametric bootstrap of the nested-error model (González-Manteiga et al. 2008)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats
from geosae.models.unit.cells import Cells
from geosae.models.unit.linear import LinearFitter
from geosae.models.unit.logistic import LogisticFitter
from geosae.models.unit.model import NO_GROUP, Model, Rows
from geosae.models.unit.prediction import Observed, area_shifts, by_kind
from geosae.models.unit.reml import Likelihood
from geosae.models.unit.standins import StandIns


@dataclass(frozen=True, eq=False)
class Simulated:
    """A simulated survey, and the chance draws behind the stand-ins of its population."""

    y: Floats
    # Predicting with the same draws cancels most of the noise of simulating only a few stand-ins.
    errors: Floats
    group_effects: Floats


@dataclass(frozen=True, eq=False)
class Replicates:
    """Plays the truth with `model`, and estimates it again with `fitter`."""

    model: Model
    fitter: LinearFitter | LogisticFitter
    likelihood: Likelihood
    indicators: Sequence[Indicator]
    bounds: Floats
    sample: Rows
    cells: Cells
    observed: Observed | None
    standins: StandIns | None

    def simulate(self, rng: np.random.Generator) -> tuple[Simulated, Floats]:
        """Draw a population; return its sample and its true indicators."""
        model, fit, sample = self.model, self.model.fit, self.sample
        of_areas = rng.normal(0, np.sqrt(fit.variances[:-1]), fit.area_effects.shape)
        of_groups = rng.normal(0, np.sqrt(model.group_variance), len(fit.group_effects))
        if self.fitter.locations is not None:
            sample = Rows(self.fitter.locations.draw(rng), sample.area, sample.group, sample.line)
        in_sample = model.predictor(sample, of_areas, of_groups)
        y = self._outcomes(in_sample, rng)

        additive, others = by_kind(self.indicators)
        in_cells = model.predictor(self.cells, of_areas, of_groups)
        truth = np.empty((len(of_areas), len(self.indicators)))
        truth[:, list(additive)] = self._sums(list(additive.values()), in_cells, rng)
        if self.observed:
            expected = model.expected(list(additive.values()), sample, in_sample, 0.0)
            truth[:, list(additive)] += self.observed.surprise(y, expected)
        simulated = Simulated(y, np.empty(0), np.empty(0))
        if self.standins:
            count = len(self.standins.cell)
            simulated = Simulated(y, model.family.errors(rng, count), rng.standard_normal(count))
            truth[:, list(others)] = self._measures(list(others.values()), in_cells, simulated, rng)
        return simulated, truth

    def refit(self, sample: Simulated, rng: np.random.Generator) -> Floats:
        """Estimate from a simulated sample."""
        model, cells = self.fitter.refit(sample.y, self.likelihood, self.model), self.cells
        additive, others = by_kind(self.indicators)
        estimate = np.empty((len(model.fit.area_effects), len(self.indicators)))
        sums = cells.by_area(model.best(list(additive.values()), cells), len(estimate))
        if self.observed:
            sums += self.observed.surprise(sample.y, model.best(self.observed.parts, self.sample))
        estimate[:, list(additive)] = sums
        if self.standins:
            cell = self.standins.cell
            latent = model.mean(cells)[cell] + model.family.sd * sample.errors
            latent += np.sqrt(model.group_doubt(cells))[cell] * sample.group_effects
            # Opposite points along each of the area's effects match their mean and variance.
            effects = len(model.random)
            points = np.sqrt(effects) * np.vstack([np.eye(effects), -np.eye(effects)])
            shifts = area_shifts(model, cells, points[:, None, :])
            measured = [
                self.standins.measure(list(others.values()), model.family, latent + shift[cell])
                for shift in shifts
            ]
            estimate[:, list(others)] = np.mean(measured, axis=0)
        return np.clip(estimate, *self.bounds)

    def _outcomes(self, predictor: Floats, rng: np.random.Generator) -> Floats:
        family = self.model.family
        return family.outcome(predictor + family.sd * family.errors(rng, len(predictor)))

    def _sums(self, indicators: list[Indicator], mean: Floats, rng: np.random.Generator) -> Floats:
        """True additive indicators. A cell draws one group and one household, and keeps as much of
        their departure from the expected as gives the variance of all that it stands for.
        """
        model, cells = self.model, self.cells
        missed = model.group_variance * (cells.group == NO_GROUP)
        values = expected = model.expected(indicators, cells, mean, missed)
        if model.group_variance:
            mean = mean + rng.normal(0, np.sqrt(missed))
            expected = model.expected(indicators, cells, mean, 0.0)
            values = values + (expected - values) * np.sqrt(cells.group_noise) / cells.share
        y = self._outcomes(mean, rng)
        drawn = np.reshape([each.per_household(y, cells.line) for each in indicators], values.shape)
        unseen = 1 - self.observed.fraction[cells.area] if self.observed else 1.0
        values = values + (drawn - expected) * np.sqrt(unseen * cells.household_noise) / cells.share
        return cells.by_area(values, len(model.fit.area_effects))

    def _measures(
        self, indicators: list[Indicator], mean: Floats, draws: Simulated, rng: np.random.Generator
    ) -> Floats:
        """The other true indicators. Two sets of households show how much chance moves them."""
        assert self.standins is not None
        standins, family = self.standins, self.model.family
        missed = np.sqrt(self.model.group_variance) * (self.cells.group == NO_GROUP)
        effects = standins.mix(rng.standard_normal(len(mean)), draws.group_effects, rng)
        predictor = mean[standins.cell] + missed[standins.cell] * effects
        first, second = (
            standins.measure(indicators, family, predictor + family.sd * errors)
            for errors in (draws.errors, family.errors(rng, len(predictor)))
        )
        return first + standins.chance(first, second)
