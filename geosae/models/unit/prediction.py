"""Empirical best predictions for a population, from a fitted nested-error model."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats, Problem
from geosae.models.unit.cells import CELL_WIDTH, Cells
from geosae.models.unit.families import Gaussian
from geosae.models.unit.model import Model, Rows
from geosae.models.unit.standins import StandIns, stratified_normals

# Quadrature holds some thirty numbers for each row.
_ROWS_AT_ONCE = 10_000


def by_kind(indicators: Sequence[Indicator]) -> tuple[dict[int, Indicator], dict[int, Indicator]]:
    """The indicators that add up, and the others, by their position."""
    additive = {place: each for place, each in enumerate(indicators) if each.is_additive}
    return additive, {place: each for place, each in enumerate(indicators) if place not in additive}


@dataclass(frozen=True, eq=False)
class Prediction:
    """What one pass over the population yields."""

    areas: Floats  # areas by indicators; NaN for those that do not add up
    subareas: Floats | None
    cells: Cells

    @classmethod
    def of(cls, problem: Problem, model: Model, population: Iterable[Cells]) -> Self:
        """Exact additive indicators, and the condensed population."""
        additive, others = by_kind(problem.indicators)
        areas = np.zeros((len(problem.areas), len(problem.indicators)))
        subareas, condensed = [], []
        for cells in population:
            values = np.full((len(problem.indicators), len(cells.area)), np.nan)
            for rows, block in _blocks(cells):
                values[list(additive), rows] = model.best(list(additive.values()), block)
            areas += cells.by_area(values, len(areas))
            if problem.level == "subarea":
                subareas.append(values.T)
            condensed.append(condense(cells, model))
        areas[:, list(others)] = np.nan
        return cls(areas, np.vstack(subareas) if subareas else None, Cells.join(condensed))


def condense(cells: Cells, model: Model, others: Sequence[Floats] = ()) -> Cells:
    """Merge the cells that `model` can hardly tell apart."""
    width, family = CELL_WIDTH * model.family.sd, model.family
    slopes = cells.x[:, model.random[1:]] * np.sqrt(model.fit.variances[1:-1])
    measures = [*(slopes.T / (2 * width)), *others]
    if cells.line is not None and np.ptp(cells.line) and isinstance(family, Gaussian):
        measures.append(family.transform.forward(cells.line) / (2 * width))
    return cells.condensed(cells.x @ model.fit.coefficients / width, measures)


def simulate_indicators(
    model: Model,
    cells: Cells,
    standins: StandIns,
    indicators: Sequence[Indicator],
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """The indicators' means over populations drawn given the sample (Molina and Rao 2010)."""
    mean, group_sd = model.mean(cells), np.sqrt(model.group_doubt(cells))[standins.cell]
    normals = stratified_normals(rng, draws, *model.fit.area_effects.shape)
    count, groups = len(standins.cell), len(model.fit.group_effects)
    total = np.zeros((len(standins.people), len(indicators)))
    for shift in area_shifts(model, cells, normals):
        latent = (mean + shift)[standins.cell] + model.family.sd * model.family.errors(rng, count)
        if model.group_variance:
            shared = rng.standard_normal(groups + len(mean))
            shared = np.where(cells.group < 0, shared[groups:], shared[cells.group])
            latent += group_sd * standins.mix(shared, rng.standard_normal(count), rng)
        total += standins.measure(indicators, model.family, latent)
    return total / len(normals)


def area_shifts(model: Model, rows: Rows, normals: Floats) -> Iterator[Floats]:
    """How far the area's effects move the predictor, for each set of standard normal draws."""
    variances, axes = np.linalg.eigh(model.fit.area_covariance)
    roots, loadings = axes * np.sqrt(variances.clip(0))[:, None, :], model.loadings(rows)
    for draw in normals:
        yield np.einsum("rq,rq->r", loadings, (roots @ draw[:, :, None])[rows.area, :, 0])


@dataclass(frozen=True, eq=False)
class Observed:
    """The sampled households as a part of the population, whose outcomes need no prediction."""

    parts: Sequence[Indicator]  # the additive indicators
    rows: Rows
    share: Floats  # of each household in its area
    fraction: Floats  # of each area that was sampled

    @classmethod
    def of(cls, problem: Problem, rows: Rows) -> Self:
        """An area that is smaller than its sample has no known size, and counts as endless."""
        size, areas = problem.sample.size, len(problem.areas)
        sampled = np.bincount(rows.area, size, areas)
        households = np.bincount(problem.units.area, problem.units.households, areas)
        if problem.level == "census":
            known = sampled <= problem.population
            fraction = sampled / np.maximum(problem.population, 1e-300)
        else:
            known, fraction = problem.n <= households, problem.n / np.maximum(households, 1)
        fraction = np.where(known & problem.units.counted, fraction, 0.0)
        share = size / sampled[rows.area] * fraction[rows.area]
        return cls(list(by_kind(problem.indicators)[0].values()), rows, share, fraction)

    def surprise(self, y: Floats, expected: Floats) -> Floats:
        """Areas by additive indicators: what the outcomes add to their `expected` values."""
        added = np.zeros((len(self.fraction), len(self.parts)))
        for column, part in enumerate(self.parts):
            excess = part.per_household(y, self.rows.line) - expected[column]
            added[:, column] = np.bincount(self.rows.area, self.share * excess, len(added))
        return added


def _blocks(cells: Cells) -> Iterator[tuple[slice, Rows]]:
    for start in range(0, len(cells.area), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        line = None if cells.line is None else cells.line[rows]
        yield rows, Rows(cells.x[rows], cells.area[rows], cells.group[rows], line)
