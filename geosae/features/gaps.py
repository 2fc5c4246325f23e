"""Filling the gaps in a covariate, for the models that cannot do with them."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosae.features.arrays import Floats, Ints, ratio
from geosae.features.context import Surroundings

_NEIGHBOURS = 8
# Neighbours lie within this many widths of a subarea.
_REACH = 2.5


class GapFiller:
    """Takes the mean of neighbours, or else of the area, or else the nearest known value."""

    def __init__(self, surroundings: Surroundings) -> None:
        self.surroundings = surroundings
        self._last: tuple[np.ndarray, Floats, Ints] | None = None

    def fill(self, column: pd.Series) -> tuple[pd.Series, dict[str, int]]:
        """The column without gaps, and how many subareas were filled in each way."""
        gap = column.isna().to_numpy()
        if not gap.any():
            return column, {}
        metres, neighbours = self._neighbours(gap)
        values = column.to_numpy(copy=True)
        fills, ways = values[neighbours[:, 0]], np.full(gap.sum(), "nearest", object)
        if pd.api.types.is_numeric_dtype(column):
            areas = self.surroundings.zones.areas
            close = metres <= _REACH * np.sqrt(np.maximum(areas[gap], np.median(areas)))[:, None]
            candidates = {
                "area": self.surroundings.area_mean(values)[gap],
                "neighbours": ratio((values[neighbours] * close).sum(axis=1), close.sum(axis=1)),
            }
            for way, better in candidates.items():
                found = ~np.isnan(better)
                fills[found], ways[found] = better[found], way
        values[gap] = fills
        filled = pd.Series(values, column.index, column.dtype, column.name, copy=False)
        return filled, dict(Counter(ways.tolist()))

    def _neighbours(self, gap: np.ndarray) -> tuple[Floats, Ints]:
        """The nearest subareas with a value. A feature's columns mostly share their gaps."""
        if self._last is None or not np.array_equal(self._last[0], gap):
            centres, known = self.surroundings.zones.centres, np.flatnonzero(~gap)
            ranks = list(range(1, min(_NEIGHBOURS, len(known)) + 1))
            tree = KDTree(centres[known], balanced_tree=False)
            metres, found = tree.query(centres[gap], k=ranks)
            self._last = gap, metres, known[found]
        return self._last[1:]
