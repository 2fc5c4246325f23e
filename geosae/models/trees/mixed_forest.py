"""Fitting a forest and area effects in turn, and predicting from both."""

from dataclasses import dataclass

import numpy as np

from geosae.models.problem import Floats, Ints
from geosae.models.trees.area_effects import AreaEffects, fit_area_effects
from geosae.models.trees.forest import Forest, ForestGrower
from geosae.models.trees.sites import Sites
from geosae.models.trees.smearing import Residuals, Smearing


@dataclass(frozen=True)
class Stopping:
    """Stop after `iterations`, or once the log-likelihood per site moves less than `tolerance`.

    The fit also stops once the effects move no less than they did before: what is left is the
    forest's own noise, and more turns only let the common level drift from forest to effects.
    """

    iterations: int
    tolerance: float


@dataclass(frozen=True, eq=False)
class MixedForest:
    """The fit of y = f(x) + u[area] + e[site] + e[household]. In a census, site is household."""

    sites: Sites
    y: Floats  # by household
    forest: Forest
    out_of_bag: Floats  # by site
    effects: AreaEffects
    household_variance: float
    iterations: int
    converged: bool

    def by_unit(self, smearing: Smearing, fixed: Floats) -> Floats:
        """Units by indicators, given the forest's predictions; NaN where one does not add up."""
        problem = smearing.problem
        centre = fixed + self.effects.effect[problem.units.area]
        conditional, marginal = self._residuals(self.effects.effect), self._residuals(None)
        values = np.full((len(fixed), len(problem.indicators)), np.nan)
        sampled = problem.n[problem.units.area] > 0
        for column, indicator in enumerate(problem.indicators):
            if indicator.is_additive:
                # An unsampled area's effect is unknown, so it stays in the residuals.
                own, other = (
                    smearing.by_unit(indicator, centre, e) for e in (conditional, marginal)
                )
                values[:, column] = np.where(sampled, own, other)
        return values

    def by_area(self, smearing: Smearing, fixed: Floats, by_unit: Floats) -> Floats:
        """Areas by indicators: the means of `by_unit`, with the other indicators filled in."""
        problem = smearing.problem
        centre = fixed + self.effects.effect[problem.units.area]
        values, residuals = problem.averaging @ by_unit, self._residuals(self.effects.effect)
        for column, indicator in enumerate(problem.indicators):
            if not indicator.is_additive:
                values[:, column] = smearing.by_area(indicator, centre, residuals)
        return values

    def _residuals(self, effect: Floats | None) -> Residuals:
        sites = self.sites
        fitted = self.out_of_bag if effect is None else self.out_of_bag + effect[sites.area]
        weight = sites.household_share * sites.weight[sites.of_household]
        return Residuals.of(self.y - fitted[sites.of_household], weight)


def fit_mixed_forest(
    grower: ForestGrower,
    sites: Sites,
    y: Floats,
    areas: int,
    stopping: Stopping,
    rng: np.random.Generator,
) -> MixedForest:
    """Fit the forest given the effects, and the effects given its out-of-bag fit, in turn."""
    means, household_variance = sites.mean(y), _variance_within(y, sites.of_household)
    noise = household_variance * sites.mean(sites.household_share)
    effect, likelihood, step = np.zeros(areas), np.inf, np.inf
    iterations, converged = 0, False
    # Every forest gets the same bags, so that the likelihood moves with the effects, not by chance.
    seed = rng.integers(2**63)
    while iterations < stopping.iterations and not converged:
        target = (means - effect[sites.area])[sites.rows.site]
        forest = grower.grow(target, np.random.default_rng(seed))
        out_of_bag = sites.rows.by_site(forest.out_of_bag)
        effects = fit_area_effects(means - out_of_bag, noise, sites.weight, sites.area, areas)
        last_step, step = step, float(np.linalg.norm(effects.effect - effect))
        level = abs(effects.log_likelihood - likelihood) < stopping.tolerance * len(means)
        converged = level or step >= last_step or step == 0
        effect, likelihood, iterations = effects.effect, effects.log_likelihood, iterations + 1
    return MixedForest(
        sites, y, forest, out_of_bag, effects, household_variance, iterations, converged
    )


def deviations(values: Floats, group: Ints) -> Floats:
    """Values less their group's mean, in groups of two or more, scaled to be unbiased in square."""
    count = np.bincount(group)[group]
    centred, several = values - np.bincount(group, values)[group] / count, count > 1
    return centred[several] * np.sqrt(count[several] / (count[several] - 1))


def _variance_within(y: Floats, site: Ints) -> float:
    within = deviations(y, site)
    return float(np.mean(within**2)) if len(within) else 0.0
