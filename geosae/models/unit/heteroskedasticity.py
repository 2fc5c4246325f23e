"""The model of households' error variances in Elbers, Lanjouw and Lanjouw (2003)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit

from geosae.models.problem import Floats, Problem
from geosae.models.selection import select_covariates
from geosae.models.unit.design import Design


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """logit(e² / A) = x'α + r, where A is 5% above the largest e²."""

    alpha: Floats  # for each of the design's columns; zero for those left out
    root: Floats  # root @ root' is the covariance of `alpha`
    noise: float  # the variance of r

    @classmethod
    def constant(cls, design: Design) -> Self:
        """Every household has the same variance."""
        columns = len(design.names)
        return cls(np.zeros(columns), np.zeros((columns, 0)), 0.0)

    @classmethod
    def of(
        cls,
        problem: Problem,
        design: Design,
        rows: np.ndarray,
        errors: Floats,
        rng: np.random.Generator,
    ) -> Self:
        """Fit the `errors` of some rows, on the covariates that lower the BIC."""
        squares = np.maximum(errors**2, 1e-8 * np.mean(errors**2))
        response = logit(squares / (1.05 * squares.max()))
        sample = replace(problem.sample.take(rows), y=response, x=design.x[rows, 1:])
        candidates = replace(
            problem, sample=sample, covariates=design.names[1:], unpenalised=frozenset()
        )
        chosen = select_covariates(candidates, "bic", rng)
        if not chosen:
            return cls.constant(design)
        columns = [0, *(1 + design.names[1:].index(name) for name in chosen)]
        x = design.x[rows][:, columns]
        alpha, root = np.zeros(len(design.names)), np.zeros((len(design.names), len(columns)))
        alpha[columns] = np.linalg.lstsq(x, response)[0]
        noise = float(np.var(response - x @ alpha[columns], ddof=len(columns)))
        root[columns] = np.sqrt(noise) * np.linalg.inv(np.linalg.cholesky(x.T @ x)).T
        return cls(alpha, root, noise)

    def variances(self, x: Floats) -> Floats:
        """The rows' variances, up to a common factor: E(e²) / A to second order in r."""
        share = expit(x @ self.alpha)
        return share * np.maximum(1 + self.noise * (1 - share) * (1 - 2 * share) / 2, 0.1)

    def redrawn(self, rng: np.random.Generator) -> Self:
        """With α drawn from its sampling distribution."""
        return replace(self, alpha=self.alpha + self.root @ rng.standard_normal(self.root.shape[1]))
