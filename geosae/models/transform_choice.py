"""Estimating a transformation's parameter, and choosing among transformations."""

from typing import Protocol

import numpy as np
from scipy.optimize import minimize_scalar

from geosae.errors import InputError
from geosae.models.problem import Floats
from geosae.models.transforms import (
    Arcsine,
    BoxCox,
    Dual,
    Identity,
    Log,
    LogShift,
    OrderedNormal,
    Transform,
    TransformName,
)
from geosae.runtime.notices import counted, warn

# Skewness² + (excess kurtosis)² / 4. Beyond this, normal errors give visibly biased headcounts.
_FAR_FROM_NORMAL = 0.3
# With more of a share at 0 or 1 than this, the arcsine biases its mean.
_PILED_UP = 0.1


class Judge(Protocol):
    """A model that can be fitted to any transformed outcome."""

    def deviance(self, z: Floats) -> float:
        """Minus twice the log-likelihood."""

    def residuals(self, z: Floats) -> Floats:
        """What the model leaves."""


class ConstantMean:
    """The judge where there are no covariates."""

    def deviance(self, z: Floats) -> float:
        return len(z) * float(np.log(z.var()))

    def residuals(self, z: Floats) -> Floats:
        return z - z.mean()


def fit_transform(
    name: TransformName, y: Floats, weight: Floats | None = None, judge: Judge | None = None
) -> Transform:
    """The named transformation with its parameter estimated, or for "auto" the best one.

    >>> y = np.random.default_rng(0).lognormal(size=500)
    >>> fit_transform("auto", y).name
    'log'
    """
    judge = judge or ConstantMean()
    weight = np.ones(len(y)) if weight is None else weight
    if name == "auto":
        return _choose(y, weight, judge)
    if name == "ordered-normal":
        return OrderedNormal.of(y, weight)
    return estimate_parameter(_family(name, y), y, judge)


def estimate_parameter(
    family: Transform, y: Floats, judge: Judge, tolerance: float = 1e-7
) -> Transform:
    """The member of `family` with the highest likelihood (Rojas-Perilla et al. 2020)."""
    interval = _search_interval(family, y)
    if interval is None:
        return family
    found = minimize_scalar(
        lambda parameter: _deviance(family.with_parameter(parameter), y, judge),
        bounds=interval,
        method="bounded",
        options={"xatol": tolerance * (interval[1] - interval[0])},
    )
    return family.with_parameter(float(found.x))


def refit_transform(transform: Transform, y: Floats, weight: Floats, judge: Judge) -> Transform:
    """The same kind of transformation, estimated from a simulated outcome."""
    if isinstance(transform, OrderedNormal):
        return OrderedNormal.of(y, weight)
    if isinstance(transform, BoxCox):
        # What the inverse cannot reach was put at the edge, where the slope has no logarithm.
        y = np.maximum(y, y[y > -transform.shift].min())
    return estimate_parameter(transform, y, judge, tolerance=1e-3)


def has_parameter(transform: Transform) -> bool:
    """Whether the transformation's parameter is estimated."""
    return isinstance(transform, BoxCox | Dual | LogShift)


def _family(name: TransformName, y: Floats) -> Transform:
    if name == "none":
        return Identity()
    if name == "log-shift":
        return LogShift()
    if name == "arcsine":
        if y.min() < 0 or y.max() > 1:
            raise InputError(
                f"The arcsine transformation needs shares, but the outcome runs from {y.min():g} "
                f"to {y.max():g}. Divide percentages by 100, or choose another transform."
            )
        return Arcsine()
    shift = 0.0 if y.min() > 0 else 1 - float(y.min())
    if shift:
        warn(
            f"The outcome is zero or negative in {counted(int((y <= 0).sum()), 'row')}, so "
            f"{shift:g} was added before the {name} transformation. The transform 'log-shift' "
            "estimates this amount instead."
        )
    if name == "log":
        return Log(shift)
    return Dual(shift=shift) if name == "dual" else BoxCox(shift=shift, ceiling=float(y.max()))


def _search_interval(family: Transform, y: Floats) -> tuple[float, float] | None:
    if isinstance(family, LogShift):
        lowest = 0.0
        if y.min() <= 0:
            # The likelihood grows without limit as the smallest outcome's logarithm sinks.
            above = y[y > y.min()] - y.min()
            lowest = float(np.quantile(above, 0.01) - y.min())
        return lowest, lowest + float(np.ptp(y)) / 2
    return {"box-cox": (-1.0, 2.0), "dual": (0.0, 2.0)}.get(family.name)


def _deviance(transform: Transform, y: Floats, judge: Judge) -> float:
    # Dividing by the geometric mean slope makes the likelihoods of all scales comparable.
    z = transform.forward(y)
    return judge.deviance((z - z.mean()) / np.exp(transform.log_slope(y).mean()))


def _choose(y: Floats, weight: Floats, judge: Judge) -> Transform:
    is_share = y.min() >= 0 and y.max() <= 1
    if is_share and (at_an_end := np.isin(y, (0, 1)).mean()):
        # At 0 and 1 the arcsine's slope is infinite, so likelihoods cannot be compared.
        return Arcsine() if at_an_end < _PILED_UP else Identity()
    names: list[TransformName] = ["none", "log-shift"]
    if y.min() > 0:
        names += ["log", "box-cox"]
    if is_share:
        names += ["arcsine"]
    candidates = [estimate_parameter(_family(name, y), y, judge, 1e-4) for name in names]
    best = min(candidates, key=lambda t: _deviance(t, y, judge) + has_parameter(t) * np.log(len(y)))
    departure = _departure(judge.residuals(best.forward(y)))
    # Under normality n × departure / 6 is chi-squared with 2 degrees of freedom.
    if departure > max(_FAR_FROM_NORMAL, 60 / len(y)):
        ranks = OrderedNormal.of(y, weight)
        if _departure(judge.residuals(ranks.forward(y))) < departure / 2:
            return ranks
    return best


def _departure(residuals: Floats) -> float:
    z = (residuals - residuals.mean()) / (residuals.std() or 1.0)
    return float(np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
