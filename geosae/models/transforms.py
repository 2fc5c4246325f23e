"""Transformations that make an outcome nearly normal, and expectations back on its own scale."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
from scipy.special import boxcox, comb, ndtr, ndtri

from geosae.models.indicators import Indicator
from geosae.models.problem import Floats

TransformName = Literal[
    "auto", "none", "log", "log-shift", "box-cox", "dual", "arcsine", "ordered-normal"
]
Numbers = Floats | float

# The trapezoid rule converges as fast as Gauss-Hermite here, and copes better with kinks.
_REACH = 7.0
_NORMAL_NODES = np.linspace(-_REACH, _REACH, 29)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_NODES**2) / 2) / np.exp(-(_NORMAL_NODES**2) / 2).sum()
_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.legendre.leggauss(18)
_MOST_KNOTS = 200


@dataclass(frozen=True, eq=False)
class Transform:
    """An increasing function z = T(y), with expectations by quadrature."""

    name: ClassVar[str]
    parameter: float = 0.0  # the estimated one, where there is one

    def forward(self, y: Floats) -> Floats:
        """From the outcome's scale to the model's."""
        raise NotImplementedError

    def inverse(self, z: Floats) -> Floats:
        """From the model's scale to the outcome's."""
        raise NotImplementedError

    def log_slope(self, y: Floats) -> Floats:
        """The logarithm of the derivative of `forward`."""
        raise NotImplementedError

    def with_parameter(self, parameter: float) -> Self:
        """Another member of the same family."""
        return replace(self, parameter=parameter)

    def expected(
        self, indicator: Indicator, mean: Floats, sd: Numbers, line: Numbers | None = None
    ) -> Floats:
        """A household's expected part in an additive indicator, if z is normal.

        >>> Log().expected(Indicator("headcount"), np.log([100.0]), 0.5, line=100.0)
        array([0.5])
        """
        if indicator.power is None or line is None:
            return self.mean(mean, sd)
        with np.errstate(divide="ignore"):
            cut = (self.forward(np.asarray(line)) - mean) / sd
        if indicator.power == 0:
            return ndtr(cut)
        return self._shortfall(indicator.power, mean, sd, line, cut)

    def mean(self, mean: Floats, sd: Numbers) -> Floats:
        """The expected outcome, if z is normal."""
        nodes = _NORMAL_NODES.reshape(-1, *[1] * mean.ndim)
        return np.tensordot(_NORMAL_WEIGHTS, self.inverse(mean + sd * nodes), 1)

    def _shortfall(
        self, power: int, mean: Floats, sd: Numbers, line: Numbers, cut: Floats
    ) -> Floats:
        # Integrate up to the line only, so that no node straddles the kink there.
        upper = np.clip(cut, -4 * _REACH, _REACH - 1)
        half = (upper + np.hypot(np.minimum(upper, 0), _REACH - 1)) / 2
        nodes = upper + half * (_TAIL_NODES.reshape(-1, *[1] * cut.ndim) - 1)
        shortfall = np.maximum(1 - self.inverse(mean + sd * nodes) / line, 0) ** power
        return half * np.tensordot(_TAIL_WEIGHTS, shortfall * _density(nodes), 1)


class Identity(Transform):
    """z = y."""

    name = "none"

    def forward(self, y: Floats) -> Floats:
        return y

    def inverse(self, z: Floats) -> Floats:
        return z

    def log_slope(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def mean(self, mean: Floats, sd: Numbers) -> Floats:
        return mean

    def _shortfall(
        self, power: int, mean: Floats, sd: Numbers, line: Numbers, cut: Floats
    ) -> Floats:
        first = cut * ndtr(cut) + _density(cut)
        return (first if power == 1 else cut * first + ndtr(cut)) * (sd / line) ** power


class Log(Transform):
    """z = log(y + shift), where the shift is the parameter and is not estimated."""

    name = "log"

    def forward(self, y: Floats) -> Floats:
        return np.log(np.maximum(y + self.parameter, 0))

    def inverse(self, z: Floats) -> Floats:
        return np.exp(z) - self.parameter

    def log_slope(self, y: Floats) -> Floats:
        return -self.forward(y)

    def mean(self, mean: Floats, sd: Numbers) -> Floats:
        return self.inverse(mean + sd**2 / 2)

    def _shortfall(
        self, power: int, mean: Floats, sd: Numbers, line: Numbers, cut: Floats
    ) -> Floats:
        # Expand (line + shift - exp z)^power, and take the partial moments of a log-normal.
        ratio = np.exp(mean) / line
        top = 1 + self.parameter / line
        terms = (
            comb(power, k) * top ** (power - k) * np.exp((k * sd) ** 2 / 2)
            * (-ratio) ** k * ndtr(cut - k * sd)
            for k in range(power + 1)
        )  # fmt: skip
        return np.maximum(sum(terms), 0)


class LogShift(Log):
    """z = log(y + shift), with the shift estimated."""

    name = "log-shift"


@dataclass(frozen=True, eq=False)
class BoxCox(Transform):
    """z = ((y + shift)^λ - 1) / λ."""

    name = "box-cox"
    shift: float = 0.0
    # For λ < 0 the inverse has a pole, and the mean is infinite unless outcomes stop somewhere.
    ceiling: float = np.inf

    def forward(self, y: Floats) -> Floats:
        return boxcox(np.maximum(y + self.shift, 0), self.parameter)

    def inverse(self, z: Floats) -> Floats:
        power = _away_from_zero(self.parameter)
        with np.errstate(divide="ignore", over="ignore"):
            y = np.exp(np.log(np.maximum(1 + power * z, 0)) / power) - self.shift
        return np.minimum(y, self.ceiling) if power < 0 else y

    def log_slope(self, y: Floats) -> Floats:
        return (self.parameter - 1) * np.log(y + self.shift)


@dataclass(frozen=True, eq=False)
class Dual(Transform):
    """z = ((y + shift)^λ - (y + shift)^-λ) / 2λ (Yang 2006), which can always be inverted."""

    name = "dual"
    shift: float = 0.0

    def forward(self, y: Floats) -> Floats:
        power = _away_from_zero(self.parameter)
        return np.sinh(power * np.log(np.maximum(y + self.shift, 0))) / power

    def inverse(self, z: Floats) -> Floats:
        power = _away_from_zero(self.parameter)
        return np.exp(np.arcsinh(power * z) / power) - self.shift

    def log_slope(self, y: Floats) -> Floats:
        logarithm = np.log(y + self.shift)
        return np.log(np.cosh(self.parameter * logarithm)) - logarithm


class Arcsine(Transform):
    """z = arcsin √y, for shares. What falls beyond either end counts as 0 or 1."""

    name = "arcsine"

    def forward(self, y: Floats) -> Floats:
        return np.where(y > 1, np.inf, np.arcsin(np.sqrt(np.clip(y, 0, 1))))

    def inverse(self, z: Floats) -> Floats:
        return np.sin(np.clip(z, 0, np.pi / 2)) ** 2

    def log_slope(self, y: Floats) -> Floats:
        return -np.log(4 * y * (1 - y)) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class OrderedNormal(Transform):
    """z is the normal score of y's rank (Peterson and Cavanaugh 2020), within the range seen."""

    name = "ordered-normal"
    values: Floats
    scores: Floats

    @classmethod
    def of(cls, y: Floats, weight: Floats) -> Self:
        """From weighted mid-ranks, joined by straight lines."""
        values, codes = np.unique(y, return_inverse=True)
        mass = np.bincount(codes, weight)
        scores = ndtri((np.cumsum(mass) - mass / 2) / mass.sum())
        knots = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_KNOTS)))
        return cls(values=values[knots], scores=scores[knots])

    def forward(self, y: Floats) -> Floats:
        return np.interp(y, self.values, self.scores, left=-np.inf, right=np.inf)

    def inverse(self, z: Floats) -> Floats:
        return np.interp(z, self.scores, self.values)


def _density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _away_from_zero(power: float) -> float:
    return 1e-8 if abs(power) < 1e-8 else power
