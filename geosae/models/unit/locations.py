"""What doubt about the survey's positions does to a model on subareas' covariates.

A displaced cluster is fitted at the mean covariates of the subareas that it may lie in. The slopes
stay unbiased, but the part of its true covariates that is missed passes for a random effect.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from geosae.models.problem import Floats, Ints, Problem
from geosae.models.unit.design import Design
from geosae.models.unit.nesting import Nesting


@dataclass(frozen=True, eq=False)
class Locations:
    """The candidate subareas of each site: the households of one cluster at one place."""

    site: Ints  # of each survey row
    chances: sparse.csr_array  # sites by candidates
    x: Floats  # of the candidates, in the design's columns
    offset: Floats  # of each survey row, so that its mean is the x that it is fitted at
    spread: Floats  # the covariance of a site's true covariates, averaged over the survey

    @classmethod
    def of(cls, problem: Problem, design: Design) -> Self | None:
        """None if every position is exact."""
        sample = problem.sample
        if problem.links is None or sample.place is None:
            return None
        has_clusters = len(np.unique(sample.cluster)) < len(sample.y)
        sites = Nesting.of(sample.place, 0, sample.cluster if has_clusters else None)
        chances = problem.links[sites.group_area]
        if chances.nnz == chances.shape[0]:
            return None
        candidates = np.unique(chances.indices)
        chances = chances[:, candidates]
        # An unlikely candidate may lie so far out that the slopes say nothing about it.
        x = design.apply(problem.units.x[candidates]).clip(*design.reach)
        x[:, 1 + np.flatnonzero(np.isin(design.columns, problem.own_columns))] = 0
        mass = np.bincount(sites.group) / len(sample.y)
        means = chances @ x
        spread = (x.T * (mass @ chances)) @ x - (means.T * mass) @ means
        return cls(sites.group, chances, x, design.x - means[sites.group], spread)

    def variance(self, coefficients: Floats) -> float:
        """How much the doubt adds to the variance of the predictor."""
        return max(float(coefficients @ self.spread @ coefficients), 0.0)

    def draw(self, rng: np.random.Generator) -> Floats:
        """The survey's true covariates, with each site in one of its candidates."""
        starts = self.chances.indptr
        targets = np.arange(len(starts) - 1) + rng.random(len(starts) - 1)
        entry = np.searchsorted(np.cumsum(self.chances.data), targets)
        candidate = self.chances.indices[entry.clip(starts[:-1], starts[1:] - 1)]
        return self.x[candidate[self.site]] + self.offset
