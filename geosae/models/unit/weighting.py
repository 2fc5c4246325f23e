"""How far the survey's weights enter a nested-error model.

Weighting an area's few households costs precision, and removes a bias only if the chance of
selection tells about the outcome within areas. Otherwise it is enough to weight the coefficients.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosae.models.problem import Floats, Sample

_INFORMATIVE_Z = 2.0


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights, and what they apply to besides the coefficients."""

    weight: Floats
    effects: bool
    variance: bool

    @classmethod
    def of(cls, weight: Floats, effects: bool = True, variance: bool = False) -> Self:
        """Scaled to add up to the effective size, which gives the coefficients' errors a scale."""
        return cls(weight * weight.sum() / (weight @ weight), effects, variance)

    @property
    def matters(self) -> bool:
        """Whether the weights differ."""
        return bool(np.ptp(self.weight) > 1e-12)


def is_informative(sample: Sample, residuals: Floats) -> bool:
    """Whether residuals go with the design weights in an area (Pfeffermann and Sverchkov 2007)."""
    logs = np.log(sample.design_weight)
    means = np.bincount(sample.area, logs) / np.maximum(np.bincount(sample.area), 1)
    scores = np.bincount(sample.cluster, residuals * (logs - means[sample.area]).round(9))
    return bool(abs(scores.sum()) > _INFORMATIVE_Z * np.sqrt(scores @ scores))


def calibration(x: Floats, plain: tuple[Floats, Floats], weighted: tuple[Floats, Floats]) -> Floats:
    """What weights add to the coefficients, from each row's information and score either way."""
    steps = [
        np.linalg.lstsq((x.T * information) @ x, score @ x, rcond=1e-10)[0]
        for information, score in (plain, weighted)
    ]
    return steps[1] - steps[0]
