"""A collapsed Gibbs sampler for y = a + G b + v + e, with b ~ N(0, kappa²) and v ~ N(0, tau²).

With a, b and v integrated out, the two variances are sampled in turn on fine grids. Then a and b
are drawn given the variances alone. All the linear algebra is done once for each grid value of
tau², so an iteration costs next to nothing, and the chains mix where a plain sampler crawls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import special

from geosae.models.area.area_variance import maximise
from geosae.models.problem import Floats, Ints

Prior = tuple[float, float]  # the shape and scale of an inverse gamma distribution
CHAINS = 4
_KAPPA2 = np.geomspace(1e-8, 1e4, 700)
_LOG_TAU2_RANGE = np.log([1e-8, 1e2])
_TAU2_POINTS = 25
# The grid of tau² ends where the log density has fallen this far: beyond four standard deviations.
_FALL = 9.0


@dataclass(frozen=True, eq=False)
class Chains:
    """The draws of all chains, one chain after another."""

    tau2: Floats
    kappa2: Floats
    intercept: Floats
    weights: Floats  # draws by nodes


@dataclass(frozen=True, eq=False)
class _Ridge:
    """The regression at one value of tau², in the basis where the weights are independent."""

    values: Floats
    vectors: Floats
    projections: Floats
    centre: Floats  # the weighted means of the nodes, then of y
    total: float
    log_likelihood: Floats  # for each kappa² of the grid

    @classmethod
    def of(cls, columns: Floats, variance: Floats) -> Self:
        weight = 1 / variance
        total = float(weight.sum())
        centre = weight @ columns / total
        scaled = columns * np.sqrt(weight)[:, None]
        gram = scaled.T @ scaled - total * np.outer(centre, centre)
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        values, projections = np.maximum(values, 0), vectors.T @ gram[:-1, -1]
        growth = 1 + _KAPPA2[:, None] * values
        explained = _KAPPA2 * (projections**2 / growth).sum(axis=1) - np.log(growth).sum(axis=1)
        constant = np.log(weight).sum() - np.log(total) - gram[-1, -1]
        return cls(values, vectors, projections, centre, total, (constant + explained) / 2)

    def draw(self, kappa2: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """An intercept and weights for each value of kappa²."""
        precision = self.values + 1 / kappa2[:, None]
        rotated = self.projections + np.sqrt(precision) * rng.standard_normal(precision.shape)
        weights = rotated / precision @ self.vectors.T
        noise = rng.standard_normal(len(kappa2)) / np.sqrt(self.total)
        return self.centre[-1] - weights @ self.centre[:-1] + noise, weights


def sample_chains(
    nodes: Floats,
    y: Floats,
    sampling: Floats,
    priors: tuple[Prior, Prior],
    length: int,
    burn_in: int,
    rng: np.random.Generator,
) -> Chains:
    """`length` draws from each chain, for `y` of about unit variance and priors of tau², kappa²."""
    means = np.r_[nodes.mean(axis=0), y.mean()]
    columns = np.column_stack([nodes, y]) - means

    @cache
    def ridge(log_tau2: float) -> _Ridge:
        return _Ridge.of(columns, sampling + np.exp(log_tau2))

    def log_density(log_tau2: float) -> Floats:
        prior = _log_prior(np.exp(log_tau2), priors[0]) + _log_prior(_KAPPA2, priors[1])
        return ridge(log_tau2).log_likelihood + prior

    grid = _grid(lambda log_tau2: float(special.logsumexp(log_density(log_tau2))))
    tau, kappa = _walk(np.array([log_density(point) for point in grid]), length, burn_in, rng)
    intercept, weights = np.empty(len(tau)), np.empty((len(tau), nodes.shape[1]))
    for point in np.unique(tau):
        rows = tau == point
        intercept[rows], weights[rows] = ridge(grid[point]).draw(_KAPPA2[kappa[rows]], rng)
    intercept += means[-1] - weights @ means[:-1]
    return Chains(np.exp(grid[tau]), _KAPPA2[kappa], intercept, weights)


def convergence(draws: Floats) -> tuple[float, float]:
    """Split R-hat and the effective number of draws (Gelman et al. 2013), from chains by draws."""
    length = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :length], draws[:, -length:]])
    within = halves.var(axis=1, ddof=1).mean()
    pooled = within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)
    if not np.ptp(halves, axis=1).any():
        return (np.inf, 1.0) if np.ptp(halves) else (1.0, float(draws.size))
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum)[:, :length].mean(axis=0) / (length - 1)
    correlation = 1 - (within - covariance) / pooled
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1
    return float(np.sqrt(pooled / within)), float(halves.size / max(time, 1.0))


def _log_prior(variance: Floats, prior: Prior) -> Floats:
    """The density of the log of the variance, which is what the grids are even in."""
    return -prior[0] * np.log(variance) - prior[1] / variance


def _grid(log_density: Callable[[float], float]) -> Floats:
    """Even steps across the bulk of the posterior of log tau²."""
    low, high = _LOG_TAU2_RANGE
    mode = maximise(log_density, np.linspace(low, high, 8), tolerance=0.02)
    floor, ends = log_density(mode) - _FALL, []
    for direction in (-1, 1):
        step = 0.1
        while low < mode + direction * step < high and log_density(mode + direction * step) > floor:
            step *= 1.6
        ends.append(np.clip(mode + direction * step, low, high))
    return np.linspace(ends[0], ends[1], _TAU2_POINTS)


def _walk(
    log_density: Floats, length: int, burn_in: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Rows and columns of the table, from chains that start far apart."""

    def cumulative(table: Floats) -> Floats:
        return np.cumsum(special.softmax(table, axis=1), axis=1)[:, :-1]

    given_row, given_column = cumulative(log_density), cumulative(log_density.T)
    row = np.linspace(0, len(log_density) - 1, CHAINS).astype(np.intp)
    path = np.empty((2, CHAINS, burn_in + length), np.intp)
    for step, uniform in enumerate(rng.random((burn_in + length, 2, CHAINS, 1))):
        column = (given_row[row] < uniform[0]).sum(axis=1)
        row = (given_column[column] < uniform[1]).sum(axis=1)
        path[:, :, step] = row, column
    return path[0, :, burn_in:].ravel(), path[1, :, burn_in:].ravel()
