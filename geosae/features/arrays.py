"""Names and arithmetic that the array code shares."""

import numpy as np

from geosae.runtime.arrays import Floats, Ints


def sums_by(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of the values in each of at least `count` numbered groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where there is nothing to divide by."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(denominator > 0, numerator / denominator, np.nan)
