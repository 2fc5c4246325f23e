"""From a place's uncertain level to its indicators."""

import numpy as np
from scipy import ndimage

from geosae.models.ensemble.families import Family
from geosae.models.problem import Floats, Problem

_STEP, _FARTHEST_LEVEL = 0.02, 12.0
_SD_STEP, _LARGEST_SD = 0.1, 3.0
_MOST_LINES = 24


class Response:
    """Expected indicators by poverty line, and by the mean and spread of a normal level.

    They are tabulated once, since a map needs them for millions of subareas and draws.
    """

    def __init__(self, problem: Problem, family: Family, observed: Floats) -> None:
        self._lowest = min(observed.min(), 0) - _FARTHEST_LEVEL
        levels = np.arange(self._lowest, max(observed.max(), 0) + _FARTHEST_LEVEL, _STEP)
        known = [line for line in (problem.units.line, problem.sample.line) if line is not None]
        self._lines = np.unique(np.concatenate(known)) if known else np.ones(1)
        if len(self._lines) > _MOST_LINES:
            self._lines = np.quantile(self._lines, np.linspace(0, 1, _MOST_LINES))
        self._tables = [
            np.array([_blurred(family.curve(indicator, levels, line)) for line in lines])
            for indicator in problem.indicators
            for lines in [self._lines[:1] if indicator.power is None else self._lines]
        ]

    def __call__(
        self, level: Floats, variance: Floats, line: Floats | None, shifts: Floats | float = 0.0
    ) -> Floats:
        """The indicators along a new last axis, each with its shift added to the level."""
        row = 0.0 if line is None else np.interp(line, self._lines, np.arange(len(self._lines)))
        spread = np.sqrt(np.maximum(variance, 0)) / _SD_STEP
        values = []
        for table, shift in zip(self._tables, shifts + np.zeros(len(self._tables)), strict=True):
            where = np.broadcast_arrays(row, spread, (level + shift - self._lowest) / _STEP)
            values.append(ndimage.map_coordinates(table, where, order=1, mode="nearest"))
        return np.stack(values, axis=-1)


def _blurred(curve: Floats) -> Floats:
    """The curve's expectation under each spread of the level."""
    spreads = np.arange(_SD_STEP, _LARGEST_SD + _SD_STEP / 2, _SD_STEP) / _STEP
    return np.array(
        [curve, *(ndimage.gaussian_filter1d(curve, s, mode="nearest") for s in spreads)]
    )
