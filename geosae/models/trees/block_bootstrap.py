"""MERF's random effect block bootstrap (Chambers and Chandra 2013; Krennmair and Schmid 2022)."""

from dataclasses import replace

import numpy as np

from geosae.models.problem import Floats, Ints
from geosae.models.trees.forest import ForestGrower, ForestShape
from geosae.models.trees.mixed_forest import MixedForest, Stopping, deviations, fit_mixed_forest
from geosae.models.trees.sites import TrainingRows
from geosae.models.trees.smearing import Residuals, Smearing


def corrected_site_variance(
    fit: MixedForest, grower: ForestGrower, replicates: int, rng: np.random.Generator
) -> float:
    """The residual variance less the forest's own error (Mendez and Lohr 2011).

    Out-of-bag residuals already hold that error, so resampling them would take it off twice.
    """
    sites, rows = fit.sites, fit.sites.rows
    fitted = rows.by_site(fit.forest.predict(rows.x)) + fit.effects.effect[sites.area]
    residual = sites.mean(fit.y) - fitted
    errors = []
    for _ in range(replicates):
        y = fit.out_of_bag + rng.choice(residual - residual.mean(), len(residual))
        refitted = rows.by_site(grower.grow(y[rows.site], rng).out_of_bag)
        errors.append(np.mean((refitted - fit.out_of_bag) ** 2))
    return max(fit.effects.site_variance - float(np.mean(errors)), 0.0)


class BlockBootstrap:
    """Populations built from the forest's predictions and resampled residuals of each level."""

    def __init__(
        self,
        fit: MixedForest,
        fixed: Floats,
        site_variance: float,
        smearing: Smearing,
        shape: ForestShape,
        stopping: Stopping,
    ) -> None:
        self.fixed, self.smearing, self.shape, self.stopping = fixed, smearing, shape, stopping
        self.sites = sites = fit.sites
        residual, count = sites.mean(fit.y) - fit.out_of_bag, np.bincount(sites.area)
        area_means = np.bincount(sites.area, residual)[count > 0] / count[count > 0]
        within = deviations(residual, sites.area)
        self.area_pool = _rescaled(area_means, fit.effects.area_variance)
        self.site_pool = _rescaled(within if len(within) else residual, site_variance)
        self.household_pool = _rescaled(
            deviations(fit.y, sites.of_household), fit.household_variance
        )

    def simulate(self, rng: np.random.Generator) -> tuple[tuple[Ints, Floats], Floats]:
        """Draw a population; return its sampled units and outcomes, and its true indicators."""
        problem, pool = self.smearing.problem, self.household_pool
        effect = rng.choice(self.area_pool, len(problem.areas))[problem.units.area]
        centre = self.fixed + effect + rng.choice(self.site_pool, len(effect))
        households = Residuals.of(pool, np.ones(len(pool)))
        truth = [self.smearing.by_area(each, centre, households) for each in problem.indicators]
        drawn, site = self._draw_units(rng), self.sites.of_household
        return (drawn, centre[drawn][site] + rng.choice(pool, len(site))), np.column_stack(truth)

    def refit(self, sample: tuple[Ints, Floats], rng: np.random.Generator) -> Floats:
        """Estimate from a simulated sample."""
        (drawn, y), problem, count = sample, self.smearing.problem, len(self.sites.area)
        x, weight = problem.units.x, self.sites.weight
        rows = TrainingRows(x[drawn], np.arange(count), np.ones(count), weight)
        grower = ForestGrower(rows.x, self.shape, weight, drawn)
        sites = replace(self.sites, rows=rows)
        fit = fit_mixed_forest(grower, sites, y, len(problem.areas), self.stopping, rng)
        fixed = fit.forest.predict(x)
        return fit.by_area(self.smearing, fixed, fit.by_unit(self.smearing, fixed))

    def _draw_units(self, rng: np.random.Generator) -> Ints:
        """A unit of its own area for each site: by households, and unrepeated while any is left."""
        units, area = self.smearing.problem.units, self.sites.area
        waiting = rng.exponential(size=len(units.area)) / np.maximum(units.households, 1e-12)
        order = np.lexsort((waiting, units.area))
        inhabited = np.maximum(
            np.bincount(units.area[units.households > 0], minlength=area.max() + 1), 1
        )
        turn = np.argsort(np.argsort(area, kind="stable")) - np.searchsorted(np.sort(area), area)
        return order[np.searchsorted(units.area, area) + turn % inhabited[area]]


def _rescaled(values: Floats, variance: float) -> Floats:
    if len(values) < 2 or values.std() == 0:
        return np.zeros(1)
    return (values - values.mean()) * np.sqrt(variance) / values.std()
