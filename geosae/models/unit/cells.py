"""The population, condensed for simulation.

Households of one area with nearly the same prediction are exchangeable, so a few dozen cells stand
for any number of them. A cell remembers how much chance its households and groups add to the area.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from geosae.models.problem import Floats, Ints, Problem, Units
from geosae.models.unit.design import Design
from geosae.models.unit.model import NO_GROUP, Rows
from geosae.models.unit.nesting import Effects, Nesting, sole_subarea

# Where the population does not name its clusters, each is a typical enumeration area.
HOUSEHOLDS_PER_CLUSTER = 200
# In residual standard deviations. A cell this wide hides under 0.1% of the residual variance.
CELL_WIDTH = 0.1
_FEWEST_CELLS = 24


@dataclass(frozen=True, eq=False)
class Cells(Rows):
    """Sets of like households, sorted by area."""

    share: Floats  # of the area
    # The variance that the cell adds to its area's mean, for a unit variance between households,
    # and between the groups that the survey missed.
    household_noise: Floats
    group_noise: Floats

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One after the other."""
        columns = {f.name: [getattr(part, f.name) for part in parts] for f in fields(cls)}
        return cls(**{k: None if v[0] is None else np.concatenate(v) for k, v in columns.items()})  # type: ignore[arg-type]

    def by_area(self, values: Floats, areas: int) -> Floats:
        """Areas by indicators, from the indicators of each cell."""
        sums = [np.bincount(self.area, self.share * column, areas) for column in values]
        return np.array(sums, float).reshape(len(values), areas).T

    def condensed(self, predictor: Floats, others: Sequence[Floats] = ()) -> Self:
        """Merge the cells of an area and group that agree, to the nearest unit, in all measures."""
        order = np.argsort(self.area + (predictor - predictor.min()) / (np.ptp(predictor) + 1))
        counts = np.bincount(self.area)
        rank = np.empty(len(order), np.intp)
        rank[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[self.area]
        # Slicing by rank too keeps small areas exact, and the noise of large ones near normal.
        slices = rank * _FEWEST_CELLS // counts[self.area] + np.floor(predictor)
        cell = self.area - self.area[0]
        for key in (self.group, slices, *map(np.floor, others)):
            codes, distinct = pd.factorize(key, sort=True)
            cell = pd.factorize(cell * len(distinct) + codes, sort=True)[0]
        return self._merged(cell)

    def _merged(self, cell: Ints) -> Self:
        amounts = self.share, self.household_noise, self.group_noise
        share, of_households, of_groups = (np.bincount(cell, a).astype(float) for a in amounts)
        inhabited = np.flatnonzero(share)
        member = np.empty(len(share), np.intp)
        member[cell] = np.arange(len(cell))
        parts = self.share / np.where(share > 0, share, 1)[cell]
        averaging = sparse.csc_array((parts, cell, np.arange(len(cell) + 1)))
        return type(self)(
            x=(averaging @ self.x)[inhabited],
            area=self.area[member[inhabited]],
            group=self.group[member[inhabited]],
            line=None if self.line is None else (averaging @ self.line)[inhabited],
            share=share[inhabited],
            household_noise=of_households[inhabited],
            group_noise=of_groups[inhabited],
        )


def population_cells(
    problem: Problem, design: Design, nesting: Nesting, effects: Effects, conditional: bool
) -> Iterator[Cells]:
    """A cell for each of the population's rows, in order, a few whole areas at a time.

    Unless `conditional`, no row shares the effect of a group in the survey.
    """
    start = 0
    for units in problem.chunks():
        noise = np.zeros(len(units.area))
        if units.counted:
            np.divide(units.share**2, units.households, noise, where=units.households > 0)
            # No area is more a matter of chance than a single household.
            noise /= np.bincount(units.area, noise).clip(1)[units.area]
        group, group_share = _groups(problem, units, start, nesting, effects)
        group = np.where(conditional, group, NO_GROUP)
        start += len(units.area)
        yield Cells(
            x=design.apply(units.x),
            area=units.area,
            group=group,
            line=units.line,
            share=units.share,
            household_noise=noise,
            group_noise=np.where(group == NO_GROUP, units.share * group_share, 0.0),
        )


def _groups(
    problem: Problem, units: Units, start: int, nesting: Nesting, effects: Effects
) -> tuple[Ints, Floats]:
    """The survey's group that each row belongs to, and the share of its own group in the area."""
    rows = len(units.area)
    if not nesting.two_fold:
        return np.full(rows, NO_GROUP), np.zeros(rows)
    if units.cluster is not None:
        areas = len(problem.areas)
        sampled = problem.sample.cluster[nesting.first_row] * areas + nesting.group_area
        own = units.cluster * areas + units.area
        codes = pd.factorize(own)[0]
        return pd.Index(sampled).get_indexer(own), np.bincount(codes, units.share)[codes]
    if effects == "subarea" and problem.level == "subarea":
        group = np.full(len(problem.units.area) + 1, NO_GROUP)
        group[sole_subarea(problem)] = nesting.group
        return group[start : start + rows], units.share
    households = np.bincount(units.area, units.households)[units.area]
    group_share = HOUSEHOLDS_PER_CLUSTER / np.maximum(households, HOUSEHOLDS_PER_CLUSTER)
    return np.full(rows, NO_GROUP), group_share if units.counted else units.share
