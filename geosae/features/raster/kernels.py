"""Compiled passes over the pixels that zones cover. NaN is a missing pixel."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from geosae.features.arrays import Floats
from geosae.features.raster.coverage import Coverage
from geosae.io.rasters.pixels import Values

MOST_CLASSES = 256
_ONE = np.uint64(1)


@njit(cache=True, nogil=True)
def sums(coverage: Coverage, values: Values) -> Floats:
    """Three rows by zone: the valid pixels' weight, the weighted sum and the plain sum."""
    first_run, start, length, fraction, weight = coverage
    out = np.empty((3, len(first_run) - 1))
    for zone in range(len(first_run) - 1):
        weights = weighted = plain = 0.0
        for run in range(np.uint64(first_run[zone]), np.uint64(first_run[zone + 1])):
            # Unsigned indices spare numba its checks, and most runs have no gap to look for.
            begin, end = np.uint64(start[run]), np.uint64(start[run] + length[run])
            total, count, pixel = np.float64(values[begin]), np.float64(length[run]), begin + _ONE
            while pixel < end:
                total += values[pixel]
                pixel += _ONE
            if total != total:
                total = count = np.float64(0)
                for each in range(begin, end):
                    if values[each] == values[each]:
                        total += values[each]
                        count += 1
            weights += weight[run] * count
            weighted += weight[run] * total
            plain += fraction[run] * total
        out[0, zone], out[1, zone], out[2, zone] = weights, weighted, plain
    return out


@njit(cache=True, nogil=True)
def spread(coverage: Coverage, values: Values, means: Floats) -> Floats:
    """Three rows by zone: the least and greatest value, and weighted squares about the mean."""
    first_run, start, length, _, weight = coverage
    out = np.empty((3, len(means)))
    for zone in range(len(means)):
        least, greatest, squares = np.inf, -np.inf, 0.0
        for run in range(first_run[zone], first_run[zone + 1]):
            for pixel in range(start[run], start[run] + length[run]):
                value = values[pixel]
                if value == value:
                    least, greatest = min(least, value), max(greatest, value)
                    squares += weight[run] * (value - means[zone]) ** 2
        out[0, zone], out[1, zone], out[2, zone] = least, greatest, squares
    return out


@njit(cache=True, nogil=True)
def class_weights(coverage: Coverage, values: Values) -> tuple[Floats, Floats]:
    """The distinct values, and a row of weights by zone for each. Stops past `MOST_CLASSES`."""
    first_run, start, length, _, weight = coverage
    classes = np.full(MOST_CLASSES + 1, np.nan)
    out = np.zeros((16, len(first_run) - 1))
    guesses = np.zeros(1024, np.int64)
    tally = np.zeros(MOST_CLASSES + 1)
    known = 0
    for zone in range(len(first_run) - 1):
        for run in range(first_run[zone], first_run[zone + 1]):
            for pixel in range(start[run], start[run] + length[run]):
                value = values[pixel]
                if value != value:
                    continue
                slot = np.int64(value) & 1023
                place = guesses[slot]
                if classes[place] != value:
                    place = 0
                    while place < known and classes[place] != value:
                        place += 1
                    classes[place], guesses[slot] = value, place
                    known = max(known, place + 1)
                    if known > MOST_CLASSES:
                        return classes, out
                tally[place] += weight[run]
        while known > len(out):
            out = np.concatenate((out, np.zeros_like(out)))
        for place in range(known):
            out[place, zone], tally[place] = tally[place], 0.0
    return classes[:known], out[:known]


@njit(cache=True, nogil=True)
def listed(coverage: Coverage, values: Values) -> tuple[NDArray[np.int64], Floats, Floats]:
    """Where each zone's valid pixels start in the list, and their values and weights."""
    first_run, start, length, _, weight = coverage
    first = np.zeros(len(first_run), np.int64)
    found, weights = np.empty(length.sum()), np.empty(length.sum())
    count = 0
    for zone in range(len(first_run) - 1):
        for run in range(first_run[zone], first_run[zone + 1]):
            for pixel in range(start[run], start[run] + length[run]):
                if values[pixel] == values[pixel]:
                    found[count], weights[count] = values[pixel], weight[run]
                    count += 1
        first[zone + 1] = count
    return first, found[:count], weights[:count]
