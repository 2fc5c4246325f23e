"""Learning the covariance: the mode of the marginal likelihood times weak priors.

A few hundred noisy clusters barely tell an area's effect from a subarea's. Plain maximum likelihood
then often sets one of them to zero, and the intervals collapse; log-normal priors do not allow it.
"""

import numpy as np
from scipy import optimize, special

from geosae.models.ensemble.covariance import (
    INTERCEPT,
    Covariance,
    invert,
    matern,
    observed_correlations,
    squared_distances,
)
from geosae.models.ensemble.families import Evidence, Family, Rates
from geosae.models.ensemble.observations import Observations
from geosae.models.problem import Floats

# Each part's prior median, as a share of the variance between places, and the sd of its logarithm.
PRIORS = {
    "local": (0.06, 1.0),
    "near": (0.07, 1.0),
    "far": (0.07, 1.0),
    "region": (0.05, 1.0),
    "area": (0.07, 1.0),
    "subarea": (0.15, 1.0),
    "cluster": (0.04, 1.0),
    "linear": (0.3, 1.5),
    "curved": (0.2, 1.5),
}
# A cluster whose subarea is in doubt also differs from its features by this much more.
_DISPLACED = 0.15
_ROUGHNESS_SD, _RELEVANCE_SD, _AREA_MEANS_SD = 0.7, 1.5, 1.0
_FARTHEST_SDS = 6.0
_EVALUATIONS = 20
_PROPAGATIONS = 2
# Covariances are held in single precision, which a noise far smaller than this would not survive.
_LEAST_NOISE = 1e-3


def learn_covariance(
    observations: Observations, family: Family, is_area_mean: np.ndarray, curved: bool
) -> Covariance:
    """The variance of each part, and the relevance of each feature."""
    likelihood = Likelihood(observations, is_area_mean, curved)
    point, evidence = np.zeros(likelihood.unknowns), family.first_evidence(observations)
    rounds = 2 if isinstance(family, Rates) else 1
    for _ in range(rounds):
        evidence = propagate(observations, family, likelihood.matrix(point), evidence)
        point = optimize.minimize(
            likelihood.loss,
            point,
            args=(evidence,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(-_FARTHEST_SDS, _FARTHEST_SDS),
            options={"maxfun": _EVALUATIONS // rounds, "ftol": 1e-4},
        ).x
    return likelihood.covariance(point)


def propagate(
    observations: Observations, family: Family, prior: Floats, evidence: Evidence | None = None
) -> Evidence:
    """The normal measurements that best stand in for the observations, under this prior."""
    steps = _PROPAGATIONS if evidence else 2 * _PROPAGATIONS
    evidence = evidence or family.first_evidence(observations)
    for _ in range(steps):
        evidence = Evidence(evidence.value, np.maximum(evidence.noise, _LEAST_NOISE))
        if isinstance(family, Rates):
            others = leave_one_out(invert(prior, evidence.noise)[0], evidence)
            evidence = family.refine(observations, evidence, others)
    return Evidence(evidence.value, np.maximum(evidence.noise, _LEAST_NOISE))


def leave_one_out(precision: Floats, evidence: Evidence, mean: Floats | float = 0.0) -> Evidence:
    """What all other observations say of each one's level (Rasmussen and Williams 2006, 5.12)."""
    variance = 1 / precision.diagonal()
    value = evidence.value - variance * (precision @ (evidence.value - mean))
    return Evidence(value, np.maximum(variance - evidence.noise, _LEAST_NOISE))


class Likelihood:
    """A function of standard normal unknowns: variances, roughness, and features' relevance."""

    def __init__(self, observations: Observations, is_area_mean: np.ndarray, curved: bool) -> None:
        points = observations.points
        parts = observed_correlations(observations)
        self._effects = np.array([part.ravel() for part in parts.values()])
        self._centre = points.scores.mean(axis=0, dtype=float)
        self._scores = (points.scores - self._centre).astype(np.float32)
        self._is_area_mean = is_area_mean
        self._names = [*parts, "linear", "curved"]
        medians, spreads = np.array([PRIORS[name] for name in self._names]).T
        doubt = 1 - points.links.power(2).sum(axis=1).mean()
        medians[self._names.index("cluster")] += _DISPLACED * doubt
        # Whatever the data cannot have leaves its share of the variance to the rest.
        medians[-2:] *= [len(is_area_mean) > 0, len(is_area_mean) > 0 and curved]
        self._medians = medians / medians.sum()
        relevance = np.full(len(is_area_mean), _RELEVANCE_SD)
        self._spreads = np.concatenate([spreads, [_ROUGHNESS_SD, _AREA_MEANS_SD], relevance])
        self.unknowns = len(self._spreads)

    def covariance(self, point: Floats) -> Covariance:
        """The covariance that the unknowns stand for."""
        variances, roughness, relevance = self._unpack(point)
        named = {n: float(v) for n, v in zip(self._names, variances, strict=True) if v}
        return Covariance(named, relevance.astype(float), roughness, self._centre)

    def matrix(self, point: Floats) -> Floats:
        """The covariance between the observations' levels."""
        return self._parts(point)[0]

    def loss(self, point: Floats, evidence: Evidence) -> tuple[float, Floats]:
        """Minus the log posterior, and its gradient."""
        variances, roughness, relevance = self._unpack(point)
        total, linear, curved, slope = self._parts(point)
        precision, log_determinant = invert(total, evidence.noise)
        weights = precision @ evidence.value
        # The loss changes by the sum of `change` times any change in the covariance.
        change = ((precision - np.outer(weights, weights)) / 2).astype(np.float32)
        by_part = [
            *self._effects @ change.ravel(),
            np.vdot(change, linear),
            np.vdot(change, curved),
        ]
        x, by_distance = self._scores, change * slope * (variances[-1] * roughness)
        stretching = 2 * (by_distance.sum(axis=1) @ x**2 - (by_distance @ x * x).sum(axis=0))
        by_feature = relevance * (stretching + variances[-2] * (change @ x * x).sum(axis=0))
        by_feature -= relevance * by_feature.sum()
        shared = [stretching @ relevance, by_feature @ self._is_area_mean]
        gradient = np.concatenate([variances * by_part, shared, by_feature])
        loss = (log_determinant + evidence.value @ weights + point @ point) / 2
        return float(loss), gradient * self._spreads + point

    def _unpack(self, point: Floats) -> tuple[np.ndarray, float, np.ndarray]:
        logs, (roughness, area_means), own = np.split(
            point * self._spreads, [len(self._names), len(self._names) + 2]
        )
        relevance = special.softmax(own + area_means * self._is_area_mean) if len(own) else own
        variances = self._medians * np.exp(logs)
        return variances.astype(np.float32), float(np.exp(roughness)), relevance.astype(np.float32)

    def _parts(self, point: Floats) -> tuple[np.ndarray, ...]:
        variances, roughness, relevance = self._unpack(point)
        x = self._scores * np.sqrt(relevance)
        linear = x @ x.T
        curved, slope = matern(roughness * squared_distances(x, x, linear))
        total = (variances[:-2] @ self._effects).reshape(linear.shape)
        total += variances[-2] * linear + variances[-1] * curved
        return total.astype(float) + INTERCEPT, linear, curved, slope
