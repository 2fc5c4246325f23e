"""How a household's outcome follows from its linear predictor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats
from geosae.models.transforms import Identity, Numbers, Transform

_NODES = np.linspace(-4.9, 4.9, 15)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The transformed outcome is the predictor plus a normal error."""

    transform: Transform
    sd: float

    def errors(self, rng: np.random.Generator, count: int) -> Floats:
        """Households' errors, in units of `sd`."""
        return rng.standard_normal(count)

    def outcome(self, latent: Floats) -> Floats:
        """The outcome, from predictor plus error."""
        return self.transform.inverse(latent)

    def expected(
        self, indicator: Indicator, mean: Floats, variance: Numbers, line: Floats | None
    ) -> Floats:
        """A household's expected part in an additive indicator, if its predictor is normal."""
        return self.transform.expected(indicator, mean, np.sqrt(variance + self.sd**2), line)


@dataclass(frozen=True, eq=False)
class Bernoulli:
    """The outcome is yes where the predictor plus a logistic error is positive."""

    sd: float = np.pi / np.sqrt(3)

    def errors(self, rng: np.random.Generator, count: int) -> Floats:
        """Households' errors, in units of `sd`."""
        return rng.logistic(scale=1 / self.sd, size=count)

    def outcome(self, latent: Floats) -> Floats:
        """The outcome, from predictor plus error."""
        return (latent > 0).astype(float)

    def expected(
        self, indicator: Indicator, mean: Floats, variance: Numbers, line: Floats | None
    ) -> Floats:
        """A household's expected part in an additive indicator, if its predictor is normal."""
        no, yes = (indicator.per_household(np.full(1, y), line) for y in (0.0, 1.0))
        return no + (yes - no) * (_WEIGHTS @ _chances(mean, variance))


Family = Gaussian | Bernoulli


def is_linear(family: Family) -> bool:
    """Whether the outcome is modelled as it stands."""
    return isinstance(family, Gaussian) and isinstance(family.transform, Identity)


def logistic_moments(mean: Floats, variance: Numbers) -> tuple[Floats, Floats]:
    """The expectations of p and of p(1 - p), if the logit of p is normal."""
    chances = _chances(mean, variance)
    return _WEIGHTS @ chances, _WEIGHTS @ (chances * (1 - chances))


def _chances(mean: Floats, variance: Numbers) -> Floats:
    return expit(mean + np.sqrt(variance) * _NODES[:, None])
