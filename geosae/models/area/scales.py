"""The scales on which direct estimates can be modelled, and the way back from each."""

import numpy as np

from geosae.models.problem import Floats

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# Past these, in a typical domain, a transformed estimate is biased by about 3% or more.
_LARGEST_CV, _FEWEST_CASES = 0.25, 5


class Scale:
    """The estimates as they are."""

    name = "none"
    needs = ""

    def suits(self, estimates: Floats, bounds: Floats) -> bool:
        """Whether an indicator with these direct estimates and bounds can be put on the scale."""
        return True

    def is_biased(self, values: Floats, sampling: Floats) -> bool:
        """Whether direct estimates, given on the scale, are too noisy to stay unbiased on it."""
        return False

    def is_inside(self, values: Floats) -> np.ndarray:
        """Where the scale has a finite slope, so that `variance` holds."""
        return np.ones(len(values), bool)

    def forward(self, values: Floats) -> Floats:
        return values

    def inverse(self, values: Floats) -> Floats:
        return values

    def variance(self, variance: Floats, level: Floats) -> Floats:
        """A sampling variance at `level`, carried to the scale by the delta method."""
        return variance

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance, back on the original scale, of a normal variable on this one."""
        return mean, variance


class LogScale(Scale):
    """For positive estimates whose errors grow with them."""

    name = "log"
    needs = "an outcome that is never negative and direct estimates above zero"

    def suits(self, estimates: Floats, bounds: Floats) -> bool:
        return bool(bounds[0] >= 0 and (estimates > 0).all())

    def is_biased(self, values: Floats, sampling: Floats) -> bool:
        return bool(np.median(sampling) > _LARGEST_CV**2)

    def forward(self, values: Floats) -> Floats:
        return np.log(values)

    def inverse(self, values: Floats) -> Floats:
        return np.exp(values)

    def variance(self, variance: Floats, level: Floats) -> Floats:
        return variance / level**2

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        expected = np.exp(mean + variance / 2)
        return expected, expected**2 * np.expm1(variance)


class ArcsineScale(Scale):
    """For shares. An angle past either end counts as a share of 0 or 1."""

    name = "arcsine"
    needs = "a share between 0 and 1"

    def suits(self, estimates: Floats, bounds: Floats) -> bool:
        return bool(bounds[0] == 0 and bounds[1] == 1)

    def is_biased(self, values: Floats, sampling: Floats) -> bool:
        share, effective_size = self.inverse(values).mean(), 1 / (4 * np.median(sampling))
        return bool(min(share, 1 - share) * effective_size < _FEWEST_CASES)

    def is_inside(self, values: Floats) -> np.ndarray:
        return (values > 0) & (values < 1)

    def forward(self, values: Floats) -> Floats:
        return np.arcsin(np.sqrt(np.clip(values, 0, 1)))

    def inverse(self, values: Floats) -> Floats:
        return np.sin(np.clip(values, 0, np.pi / 2)) ** 2

    def variance(self, variance: Floats, level: Floats) -> Floats:
        return variance / np.maximum(4 * level * (1 - level), 1e-12)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        centre, sd = self.inverse(mean), np.sqrt(variance)
        shift, squares = np.zeros_like(centre), np.zeros_like(centre)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            deviation = self.inverse(mean + node * sd) - centre
            shift += weight * deviation
            squares += weight * deviation**2
        return centre + shift, np.maximum(squares - shift**2, 0)


SCALES = {scale.name: scale for scale in (Scale(), LogScale(), ArcsineScale())}
