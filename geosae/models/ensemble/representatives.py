"""A few subareas that stand for each area, where using them all would cost too much."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from geosae.models.problem import Floats, Ints, Problem

_IN_ALL = 8_000
_FEWEST, _MOST = 8, 64


@dataclass(frozen=True, eq=False)
class Representatives:
    """All of a small area's subareas, and a systematic sample by population of a large one's."""

    subareas: Ints
    area: Ints
    share: Floats

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Choose them. Evenly spaced rows of a grid are also evenly spread on the ground."""
        units, areas = problem.units, len(problem.areas)
        count = int(np.clip(_IN_ALL // areas, _FEWEST, _MOST))
        # Shares add up to one in each area, so area i spans [i, i + 1) of their running total.
        hits = np.searchsorted(np.cumsum(units.share), (np.arange(areas * count) + 0.5) / count)
        is_small = np.bincount(units.area, units.share > 0) <= count
        drawn = np.bincount(hits, minlength=len(units.area)) / count
        share = np.where(is_small[units.area], units.share, drawn)
        subareas = np.flatnonzero(share)
        return cls(subareas, units.area[subareas], share[subareas])

    @property
    def averaging(self) -> sparse.csr_array:
        """Areas by representatives."""
        return sparse.csr_array((self.share, (self.area, np.arange(len(self.area)))))
