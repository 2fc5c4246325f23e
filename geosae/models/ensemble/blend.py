"""The model behind `auto` and `boosted-mixed`: its stages, in order."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geosae.errors import InputError
from geosae.models.area.base import in_poverty_order
from geosae.models.ensemble.candidates import Learner
from geosae.models.ensemble.families import choose_family
from geosae.models.ensemble.features import Features, blocks
from geosae.models.ensemble.likelihood import learn_covariance, leave_one_out
from geosae.models.ensemble.mixed import Levels, MixedModels
from geosae.models.ensemble.novelty import is_novel
from geosae.models.ensemble.observations import Grouping, Observations
from geosae.models.ensemble.process import Process
from geosae.models.ensemble.representatives import Representatives
from geosae.models.ensemble.response import Response
from geosae.models.ensemble.validation import FOLDS, Validation
from geosae.models.ensemble.weighting import weighting_shifts
from geosae.models.problem import Floats, Ints, Problem
from geosae.runtime.parallel import parallel_map

# Time grows with the cube of the observations, and memory with their square.
MOST_OBSERVATIONS = 5_000
_MOST_FOR_TUNING = 1_500
FEWEST_OBSERVATIONS, FEWEST_AREAS = 40, 2 * FOLDS


@dataclass(frozen=True)
class Candidate:
    """A way to learn a regression, and the weight it gets before the data is heard."""

    learn: Learner
    usual_weight: float


def is_small(problem: Problem) -> bool:
    """Whether the survey is too small for curves, trees and cross-validation."""
    few_areas = np.count_nonzero(problem.n) < FEWEST_AREAS
    return bool(few_areas) or len(Grouping.of(problem.sample)) < FEWEST_OBSERVATIONS


class Blend:
    """A weighted mean of regressions, with random effects, for indicators that add up."""

    def __init__(
        self,
        problem: Problem,
        candidates: Mapping[str, Candidate],
        area_means: bool,
        rng: np.random.Generator,
    ) -> None:
        sample = problem.sample
        if np.ptp(sample.y) == 0:
            raise InputError(
                f"{problem.outcome_name!r} is {sample.y[0]:g} in every row of the survey, so there "
                "is nothing to model. Check the outcome's column."
            )
        self.problem, self.names = problem, list(candidates)
        grouping = Grouping.of(sample)
        self.family = family = choose_family(problem, grouping)
        self.features = features = Features(problem, area_means)
        observations = Observations.of(problem, grouping, features, family.standardise(sample.y))
        self.representatives = Representatives.of(problem)

        learners = {name: candidate.learn for name, candidate in candidates.items()}
        tuning, flexible = _for_tuning(observations, rng), not is_small(problem)
        covariance = learn_covariance(tuning, family, features.is_area_mean, curved=flexible)
        self.process = process = Process(observations, family, covariance)
        self.models = MixedModels(process, learners, rng)
        self.weights = np.array([candidate.usual_weight for candidate in candidates.values()])
        self.validation = None
        if flexible:
            subareas = self.representatives.subareas
            self.validation = Validation.run(tuning, family, features, learners, subareas, rng)
            self.weights = self.validation.weights(self.weights)

        self.response = Response(problem, family, process.evidence.value)
        self.marginal = self.models.fitted @ self.weights
        others = leave_one_out(process.effects_precision, process.evidence, self.marginal)
        line = None if sample.line is None else grouping.mean(sample.line)
        self.shifts = weighting_shifts(observations, others, line, self.response)
        everyone = blocks(np.arange(len(problem.units.area)))
        self.levels = Levels.join(list(parallel_map(_predict, self, everyone, label="Predicting")))
        self.level = self.levels.by_candidate @ self.weights

    @cached_property
    def by_subarea(self) -> Floats:
        """Subareas by indicators."""
        return self.indicators(self.level, self.levels.variance, np.arange(len(self.level)))

    @cached_property
    def novelty(self) -> Floats:
        """The share of each area's people who live in places unlike any in the sample."""
        chosen = self.representatives
        return chosen.averaging @ is_novel(chosen.subareas, self.process, self.features)

    def indicators(self, level: Floats, variance: Floats, subareas: Ints) -> Floats:
        """The expected indicators, along a new last axis, of subareas with normal levels."""
        line = self.problem.units.line
        values = self.response(
            level, variance, None if line is None else line[subareas], self.shifts
        )
        rows = np.clip(values, *self.problem.bounds).reshape(-1, values.shape[-1])
        return in_poverty_order(self.problem, rows).reshape(values.shape)


def _predict(blend: Blend, subareas: Ints) -> Levels:
    return blend.models.predict(blend.features.of_subareas(subareas))


def _for_tuning(observations: Observations, rng: np.random.Generator) -> Observations:
    """A random part of a large survey. It keeps whole areas, unless these are few."""
    if len(observations) <= _MOST_FOR_TUNING:
        return observations
    area = observations.points.area
    order = rng.permutation(len(area))
    if np.bincount(area).max() * 10 * FEWEST_AREAS <= _MOST_FOR_TUNING:
        order = np.argsort(rng.permutation(area.max() + 1)[area], kind="stable")
    return observations.take(np.sort(order[:_MOST_FOR_TUNING]))
