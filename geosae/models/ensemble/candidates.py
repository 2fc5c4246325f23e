"""The regressions that can be blended. Each predicts a level from features' scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geosae.models.ensemble.covariance import Covariance, invert
from geosae.models.ensemble.features import Singles
from geosae.models.ensemble.process import Process
from geosae.models.problem import Floats

Regression = Callable[[Singles], Floats]
Learner = Callable[[Process, np.random.Generator], Regression]


@dataclass(frozen=True, eq=False)
class _Kernel:
    covariance: Covariance
    embedded: Singles
    weights: Floats

    def __call__(self, scores: Singles) -> Floats:
        embedded = self.covariance.embed(scores)
        if "curved" not in self.covariance.variances:
            return embedded @ (self.embedded.T @ self.weights * self.covariance.variances["linear"])
        return self.covariance.of_features(embedded, self.embedded) @ self.weights


def gaussian_process(process: Process, rng: np.random.Generator) -> Regression:
    """The process's own smooth function of the features."""
    return _Kernel(process.covariance, process.embedded, process.weights)


def linear(process: Process, rng: np.random.Generator) -> Regression:
    """Ridge regression by generalised least squares, with a penalty for each feature."""
    variances = dict(process.covariance.variances)
    variances["linear"] = variances.get("linear", 0.0) + variances.pop("curved", 0.0)
    covariance, embedded = replace(process.covariance, variances=variances), process.embedded
    prior = covariance.among(process.observations) + covariance.of_features(embedded, embedded)
    precision = invert(prior, process.evidence.noise)[0]
    return _Kernel(covariance, embedded, precision @ process.evidence.value)


def forest(process: Process, rng: np.random.Generator) -> Regression:
    """A random forest, in which precise observations count for more."""
    from geosae.models.trees.forest import ForestGrower, ForestShape

    scores, evidence = process.observations.points.scores, process.evidence
    shape = ForestShape(trees=100, mtry=max(1, scores.shape[1] // 6), min_node_size=5)
    weight = process.effects_precision.diagonal()
    return ForestGrower(scores, shape, weight).grow(evidence.value, rng).predict


@dataclass(frozen=True)
class Boosting:
    """Boosted trees whose loss is the mixed model's own likelihood (Sigrist 2022).

    The gradient is the residual less what the effects explain of it, over its sampling variance.
    """

    rounds: int = 100
    max_depth: int = 3
    learning_rate: float = 0.08

    def __call__(self, process: Process, rng: np.random.Generator) -> Regression:
        import xgboost

        precision = process.effects_precision / process.effects_precision.diagonal().mean()
        curvature = precision.diagonal().copy()
        settings = {
            "max_depth": self.max_depth,
            "eta": self.learning_rate,
            "subsample": 0.6,
            "colsample_bytree": 0.5,
            "min_child_weight": 3,
            "max_bin": 32,
            "base_score": 0.0,
            "seed": int(rng.integers(2**31)),
            "nthread": 1,
        }

        def objective(fitted: np.ndarray, _: object) -> tuple[Floats, Floats]:
            return precision @ (fitted - process.evidence.value), curvature

        data = xgboost.DMatrix(process.observations.points.scores, nthread=1)
        return _Boosted(xgboost.train(settings, data, self.rounds, obj=objective))


@dataclass(frozen=True)
class _Boosted:
    booster: Any

    def __call__(self, scores: Singles) -> Floats:
        return self.booster.inplace_predict(scores).astype(float)
