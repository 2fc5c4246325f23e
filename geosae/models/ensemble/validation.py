"""Cross-validation over areas: the candidates' weights, and the width of the intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, sparse, special

from geosae.models.ensemble.candidates import Learner
from geosae.models.ensemble.families import Family
from geosae.models.ensemble.features import Features, blocks
from geosae.models.ensemble.likelihood import learn_covariance
from geosae.models.ensemble.mixed import Levels, MixedModels
from geosae.models.ensemble.observations import Observations
from geosae.models.ensemble.process import Process
from geosae.models.problem import Floats, Ints
from geosae.runtime.parallel import parallel_map

FOLDS = 4
# A sample's verdict on the candidates is noisy, so the usual weights count as this much evidence.
_TRUST_IN_USUAL_WEIGHTS = 10.0
_LOG_WIDENINGS = np.linspace(-1.5, 3, 91)
# The prior is slower to narrow than to widen: sampled places are the easier ones to predict.
_WIDENING_SD = np.where(_LOG_WIDENINGS < 0, 0.15, 0.3)


@dataclass(frozen=True, eq=False)
class Fold:
    """Models that saw nothing of some areas, and what they predict for these areas' clusters."""

    areas: Ints
    rows: Ints
    levels: Levels
    area_variance: Floats  # of the mean error in each area's clusters
    subarea_levels: Levels


@dataclass(frozen=True, eq=False)
class Validation:
    """Each sampled area's mean, as observed and as predicted without any of its households."""

    family: Family
    folds: list[Fold]
    observations: Observations
    averaging: sparse.csr_array  # held-out areas by held-out observations
    levels: Levels
    area_variance: Floats

    @classmethod
    def run(
        cls,
        observations: Observations,
        family: Family,
        features: Features,
        learners: Mapping[str, Learner],
        subareas: Ints,
        rng: np.random.Generator,
    ) -> Self:
        """Learn everything anew for each fold, and also predict the given `subareas` in it."""
        areas = np.array_split(rng.permutation(np.unique(observations.points.area)), FOLDS)
        shared = observations, family, features, learners, subareas
        tasks = zip(map(np.sort, areas), rng.spawn(FOLDS), strict=True)
        folds = list(parallel_map(_hold_out, shared, tasks, label="Cross-validation"))
        held = [observations.take(fold.rows) for fold in folds]
        return cls(
            family,
            folds,
            observations.take(np.concatenate([fold.rows for fold in folds])),
            sparse.block_diag([_averaging(part) for part in held], "csr"),
            Levels.join([fold.levels for fold in folds]),
            np.concatenate([fold.area_variance for fold in folds]),
        )

    def errors(self, level: Floats) -> Floats:
        """Each area's observed mean less the one predicted from these levels."""
        expected = self.family.expected(level, self.levels.variance)
        return self.averaging @ (self.observations.mean - expected)

    def variances(self, level: Floats) -> tuple[Floats, Floats]:
        """What the model's error and what sampling noise should add to each squared error."""
        sd = np.sqrt(self.levels.variance)
        low, high = (self.family.expected(level + side * sd) for side in (-1, 1))
        slope = self.averaging @ ((high - low) / (2 * sd))
        size = self.observations.size
        noise = (self.family.noise(low, size) + self.family.noise(high, size)) / 2
        return slope**2 * self.area_variance, self.averaging.power(2) @ noise

    def loss(self, level: Floats) -> float:
        """The sum of squared errors, each in units of what the process expects."""
        return float(np.sum(self.errors(level) ** 2 / sum(self.variances(self.levels.of_process))))

    def weights(self, usual: Floats) -> Floats:
        """The candidates' weights that predict best, drawn towards the `usual` ones."""

        def cost(logs: Floats) -> float:
            weights = special.softmax(logs)
            prior = _TRUST_IN_USUAL_WEIGHTS * usual @ np.log(weights)
            return self.loss(self.levels.by_candidate @ weights) / 2 - prior

        return special.softmax(optimize.minimize(cost, np.log(usual), tol=1e-3).x)

    def widening(self, level: Floats) -> tuple[float, float]:
        """The mean and sd of the log factor by which errors' variance exceeds the model's."""
        model, noise = self.variances(level)
        total = np.exp(_LOG_WIDENINGS)[:, None] * model + noise
        fit = -(np.log(total) + self.errors(level) ** 2 / total).sum(axis=1) / 2
        chance = special.softmax(fit - (_LOG_WIDENINGS / _WIDENING_SD) ** 2 / 2)
        mean = chance @ _LOG_WIDENINGS
        return float(mean), float(np.sqrt(chance @ (_LOG_WIDENINGS - mean) ** 2))


def _averaging(observations: Observations) -> sparse.csr_array:
    """Sampled areas by observations, each weighted by its effective size."""
    area = np.unique(observations.points.area, return_inverse=True)[1]
    share = observations.size / np.bincount(area, observations.size)[area]
    return sparse.csr_array((share, (area, np.arange(len(area)))))


def _hold_out(
    shared: tuple[Observations, Family, Features, Mapping[str, Learner], Ints],
    task: tuple[Ints, np.random.Generator],
) -> Fold:
    (observations, family, features, learners, subareas), (areas, rng) = shared, task
    is_held = np.isin(observations.points.area, areas)
    training, held = observations.take(~is_held), observations.take(is_held)
    covariance = learn_covariance(training, family, features.is_area_mean, curved=True)
    process = Process(training, family, covariance)
    models = MixedModels(process, learners, rng)

    averaging, embedded = _averaging(held).toarray(), covariance.embed(held.points.scores)
    prior = covariance.among(held) + covariance.of_features(embedded, embedded)
    between = averaging @ np.add(*process.between(held.points))
    variance = (averaging @ prior * averaging).sum(1) - (between @ process.precision * between).sum(
        1
    )
    inside = blocks(subareas[np.isin(features.units.area[subareas], areas)])
    by_subarea = Levels.join([models.predict(features.of_subareas(block)) for block in inside])
    return Fold(areas, np.flatnonzero(is_held), models.predict(held.points), variance, by_subarea)
