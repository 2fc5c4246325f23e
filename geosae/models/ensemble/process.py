"""A Gaussian process over the subareas, given the survey."""

import numpy as np

from geosae.models.ensemble.covariance import Covariance, invert
from geosae.models.ensemble.families import Family
from geosae.models.ensemble.features import Points, Singles
from geosae.models.ensemble.likelihood import propagate
from geosae.models.ensemble.observations import Observations
from geosae.models.problem import Floats


class Process:
    """A linear mixed model whose covariance also holds the regression on features.

    `precision` inverts the covariance of the evidence, and `effects_precision` what is left of
    that covariance once the regression is known.
    """

    def __init__(self, observations: Observations, family: Family, covariance: Covariance) -> None:
        self.observations, self.covariance = observations, covariance
        self.embedded = covariance.embed(observations.points.scores)
        effects = covariance.among(observations)
        prior = effects + covariance.of_features(self.embedded, self.embedded)
        self.evidence = propagate(observations, family, prior)
        self.precision = invert(prior, self.evidence.noise)[0]
        self.effects_precision = invert(effects, self.evidence.noise)[0]
        self.weights = self.precision @ self.evidence.value
        self._single_precision = self.precision.astype(np.float32)

    def between(self, points: Points) -> tuple[Singles, Singles]:
        """Points' covariance with the observations, through effects and through features."""
        effects = self.covariance.of_effects(points, self.observations.points)
        embedded = self.covariance.embed(points.scores)
        return effects, self.covariance.of_features(embedded, self.embedded)

    def variance(self, points: Points, between: Singles) -> Floats:
        """Of the level of a new cluster at each point, from the sum of what `between` gave."""
        explained = (between @ self._single_precision * between).sum(axis=1, dtype=float)
        prior = self.covariance.variance(self.covariance.embed(points.scores))
        return np.maximum(prior - explained, self.covariance.variances["cluster"])
