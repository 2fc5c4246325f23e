"""Several regressions on top of one set of random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from geosae.models.ensemble.candidates import Learner
from geosae.models.ensemble.features import Points, Singles
from geosae.models.ensemble.process import Process
from geosae.models.problem import Floats


@dataclass(frozen=True, eq=False)
class Levels:
    """What is predicted for some points."""

    by_candidate: Floats  # points by candidates, effects included
    of_effects: Floats  # with no regression at all
    of_process: Floats
    variance: Floats  # of a new cluster's level around that of the process

    @classmethod
    def join(cls, parts: Sequence["Levels"]) -> Self:
        """Those of several blocks of points, end to end."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class MixedModels:
    """Each candidate's regression, plus the effects that best predict what it leaves.

    The effects are fitted to the residuals of the very regression that they are added to. Fitting
    them to cross-validated residuals would count twice what the regression has absorbed.
    """

    def __init__(
        self, process: Process, learners: Mapping[str, Learner], rng: np.random.Generator
    ) -> None:
        self.process = process
        self.regressions = [learn(process, rng) for learn in learners.values()]
        self.fitted = self.regress(process.observations.points.scores)
        residuals = process.evidence.value[:, None] - self.fitted
        self.effect_weights = process.effects_precision @ residuals
        self._bare_weights = process.effects_precision @ process.evidence.value

    def regress(self, scores: Singles) -> Floats:
        """Points by candidates, without effects."""
        return np.column_stack([regression(scores) for regression in self.regressions])

    def predict(self, points: Points) -> Levels:
        """The levels at a block of points."""
        process = self.process
        effects, features = process.between(points)
        between = effects + features
        sums = effects @ np.column_stack([self._bare_weights, self.effect_weights])
        return Levels(
            by_candidate=self.regress(points.scores) + sums[:, 1:],
            of_effects=sums[:, 0].astype(float),
            of_process=between @ process.weights,
            variance=process.variance(points, between),
        )
