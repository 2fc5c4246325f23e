"""Makes the model answer to the survey's weights."""

import numpy as np

from geosae.models.ensemble.families import Evidence
from geosae.models.ensemble.observations import Observations
from geosae.models.ensemble.response import Response
from geosae.models.problem import Floats

_SHIFTS = np.linspace(-2, 2, 81)


def weighting_shifts(
    observations: Observations, others: Evidence, line: Floats | None, response: Response
) -> Floats:
    """What to add to every level, for each indicator, so that weighted residuals cancel.

    The fit weighs observations by their precision. If the design favoured places that are poorer
    than their features suggest, or the family's shape is wrong, then predictions from the `others`
    miss the weighted survey mean. The part of that gap that chance could explain is left alone.
    """
    weight = observations.weight / observations.weight.sum()
    residuals = observations.indicators - response(others.value, others.noise, line)
    gap = weight @ residuals
    variance = weight**2 @ (residuals - gap) ** 2
    closed = gap - np.divide(variance, gap, out=gap.copy(), where=gap**2 > variance)
    means = weight @ response(others.value + _SHIFTS[:, None], others.noise, line)
    changes = means - means[len(_SHIFTS) // 2]
    shifts = []
    for target, change in zip(closed, changes.T, strict=True):
        direction = np.sign(change[-1] - change[0])  # poverty falls as the level rises
        shifts.append(np.interp(direction * target, direction * change, _SHIFTS) if target else 0.0)
    return np.array(shifts)
