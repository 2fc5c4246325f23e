"""Simulated households, for indicators that do not add up: Gini, quantiles, a user's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats, Ints, Problem
from geosae.models.unit.cells import Cells
from geosae.models.unit.families import Family
from geosae.models.unit.model import NO_GROUP

# Small populations are simulated in full, however their households are spread over areas.
_ALWAYS_AFFORDABLE = 50_000
_TIE = 1e-9
# The most households that are simulated in an area: for the estimate, and in each replicate.
FOR_ESTIMATES, FOR_REPLICATES = 2_000, 400


@dataclass(frozen=True, eq=False)
class StandIns:
    """A household for each real one, or in a large area for each so many. Sorted by area."""

    cell: Ints
    area: Ints
    share: Floats  # of the area
    line: Floats | None
    people: Floats  # by area
    # By area: the real households' chance variation, as a part of that of the stand-ins.
    damping: Floats
    # Stand-ins belong to no group. Their group effects mix a draw for the area, one for the cell
    # and their own, with these weights, so that the area's mean varies as it does with real groups.
    mixture: Floats

    @classmethod
    def of(cls, cells: Cells, problem: Problem, most: int) -> Self:
        """About `most` in an area."""
        households = cells.share**2 / np.maximum(cells.household_noise, 1e-12 * cells.share**2)
        if households.sum() > _ALWAYS_AFFORDABLE:
            most = max(most, _ALWAYS_AFFORDABLE // len(problem.areas))
            households = np.minimum(households, most * cells.share)
        count = np.maximum(np.round(households), 1).astype(np.intp)
        cell = np.repeat(np.arange(len(count)), count)
        area, share = cells.area[cell], (cells.share / count)[cell]
        noise = np.bincount(cells.area, cells.household_noise) / np.bincount(area, share**2)
        return cls(
            cell=cell,
            area=area,
            share=share,
            line=None if cells.line is None else cells.line[cell],
            people=np.where(problem.population > 0, problem.population, 1.0),
            damping=np.sqrt(noise)[:, None],
            mixture=_mixture(cells)[:, cell],
        )

    def mix(self, of_cells: Floats, own: Floats, rng: np.random.Generator) -> Floats:
        """Standardised group effects, from a draw for each cell and one for each stand-in."""
        draws = rng.standard_normal(len(self.people))[self.area], of_cells[self.cell], own
        return (self.mixture * np.array(draws)).sum(axis=0)

    def measure(self, indicators: Sequence[Indicator], family: Family, latent: Floats) -> Floats:
        """Areas by indicators, from each stand-in's predictor plus error."""
        if all(indicator.is_additive for indicator in indicators):
            order: Ints | slice = slice(None)
        else:
            order = np.argsort(self.area + (latent - latent.min()) / (np.ptp(latent) + 1))
        line = None if self.line is None else self.line[order]
        areas = _Sorted(family.outcome(latent[order]), self.share[order], self.area)
        return np.column_stack([areas.measure(each, line, self.people) for each in indicators])

    def chance(self, first: Floats, second: Floats) -> Floats:
        """A draw of what real households' errors add to an area, from two sets of stand-ins."""
        return self.damping * (second - first) / np.sqrt(2)

    def default_draws(self) -> int:
        """As many simulated populations as take a second or two."""
        return int(np.clip(1e7 // len(self.cell), 30, 400))


def _mixture(cells: Cells) -> Floats:
    missed = cells.group == NO_GROUP
    of_cell = np.where(missed, cells.group_noise / cells.share**2, 1).clip(max=1)
    # Groups that are larger than cells need more than a draw for each cell can give.
    given = np.bincount(cells.area, missed * of_cell * cells.share**2)
    room = np.bincount(cells.area, missed * cells.share) ** 2 - given
    lacking = (np.bincount(cells.area, cells.group_noise) - given) / np.maximum(room, 1e-9)
    of_area = missed * lacking.clip(0, 1)[cells.area]
    return np.sqrt([of_area, (1 - of_area) * of_cell, (1 - of_area) * (1 - of_cell)])


def stratified_chances(rng: np.random.Generator, draws: int, *shape: int) -> Floats:
    """Uniform draws (first axis), of which each series has one in every part of the range."""
    strata = rng.permuted(np.broadcast_to(np.arange(draws), (*shape, draws)), axis=-1)
    return np.moveaxis(strata + rng.random(strata.shape), -1, 0) / draws


def stratified_normals(rng: np.random.Generator, draws: int, *shape: int) -> Floats:
    """Stratified normal draws in opposite pairs, with a variance of exactly one."""
    half = ndtri(0.5 + stratified_chances(rng, (draws + 1) // 2, *shape) / 2)
    half *= rng.choice([-1, 1], half.shape) / np.sqrt(np.mean(half**2, axis=0))
    return np.concatenate([half, -half])


class _Sorted:
    """Outcomes in ascending order within each area, with shares that add up to one there."""

    def __init__(self, y: Floats, share: Floats, area: Ints) -> None:
        self.y, self.share, self.area = y, share, area
        self.codes = np.arange(area[-1] + 1)
        self.first = np.searchsorted(area, self.codes)
        self.last = np.append(self.first[1:], len(y)) - 1
        # Area a runs from a to a + 1, so that one search serves all areas.
        self.reached = np.cumsum(share)
        self.middle = self.reached - share / 2

    def measure(self, indicator: Indicator, line: Floats | None, people: Floats) -> Floats:
        if indicator.function:
            pieces = map(slice, self.first, self.last + 1)
            weight = self.share * people[self.area]
            return np.array([indicator.of(self.y[rows], weight[rows]) for rows in pieces])
        if indicator.is_additive:
            return self._mean(indicator.per_household(self.y, line))
        if indicator.probability is not None:
            # With equal shares this is type 7 of Hyndman and Fan (1996), as in emdi's EBP.
            lowest, highest = self.middle[self.first], self.middle[self.last]
            position = lowest + indicator.probability * (highest - lowest)
            return np.interp(position, self.middle, self.y)
        with np.errstate(divide="ignore", invalid="ignore"):
            if indicator.name == "gini":
                return 2 * self._mean(self.y * (self.middle - self.area)) / self._mean(self.y) - 1
            # In a handful of households nobody may lie above the cut: the richest stand in.
            top = (self.y > self._cut(0.8)) | (self.y == self.y[self.last][self.area])
            bottom = self.y <= self._cut(0.2)
            richest, poorest = (self._mean(self.y * p) / self._mean(p) for p in (top, bottom))
            return richest / poorest

    def _mean(self, values: np.ndarray) -> Floats:
        return np.add.reduceat(self.share * values, self.first)

    def _cut(self, probability: float) -> Floats:
        rows = np.searchsorted(self.reached, self.codes + probability + [[-_TIE], [_TIE]])
        return self.y[rows].mean(axis=0)[self.area]
