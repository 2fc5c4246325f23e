"""The nonlinear Fay-Herriot model, whose regression is a neural network with random weights."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from geosae.errors import InputError
from geosae.models.area.base import DirectEstimateModel
from geosae.models.area.evidence import Evidence
from geosae.models.area.gibbs import CHAINS, Chains, convergence, sample_chains
from geosae.models.base import ModelSummary
from geosae.models.problem import Floats
from geosae.models.uncertainty import DRAWS, Uncertainty
from geosae.models.unit.design import standardise
from geosae.runtime.notices import warn

_AREAS_AT_ONCE = 128
_FEWEST_DRAWS = 100
_LARGEST_R_HAT, _FEWEST_EFFECTIVE_DRAWS = 1.05, 200
# Parker has five covariates. With more, standard normal weights would turn every node into a step.
_COVARIATES_AT_FULL_WEIGHT = 5


@dataclass(kw_only=True)
class NonlinearFayHerriot(DirectEstimateModel):
    """A Bayesian Fay-Herriot model with a hidden layer of fixed random weights (Parker 2024).

    A direct estimate is y = a + g b + v + e, where g = 1 / (1 + exp(-A x)) for a matrix A drawn
    once from the normal distribution, b ~ N(0, kappa²), v ~ N(0, tau²) and e is a sampling error
    of known variance. The estimates are posterior means, and the intervals are credible intervals.
    It pays with many hundreds of areas.

    Parameters
    ----------
    nodes
        The size of the hidden layer.
    draws, burn_in
        The draws that the Gibbs sampler keeps from its four chains together, and the iterations
        that it discards from each.
    area_prior, weight_prior
        The shape and scale of the inverse gamma priors of tau² and kappa², for direct estimates
        scaled to unit variance.
    transform
        "none", "log", "arcsine", or "auto": arcsine for shares and log for positive indicators,
        where the samples are large enough for that scale.
    smooth
        Whether to smooth the sampling variances. By default those worked out from households
        are smoothed, and a survey's own `variance` stands.
    bootstrap
        Not used: the posterior gives the intervals.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "consumption", "area", "subarea", "weight", "cluster")
    >>> population = geosae.Population(subareas, "area", ["lights", "ndvi"], "subarea", "people")
    >>> method = NonlinearFayHerriot(nodes=30, transform="log")
    >>> len(geosae.estimate(survey, population, method=method).table)
    80
    """

    name: ClassVar[str] = "nfh"
    pipeline_defaults: ClassVar[dict[str, Any]] = {"smooth": True}

    nodes: int = 100
    draws: int = 2000
    burn_in: int = 100
    area_prior: tuple[float, float] = (0.1, 0.1)
    weight_prior: tuple[float, float] = (20.0, 8.0)

    def _fit_indicator(self, evidence: Evidence) -> "_Fit":
        if self.nodes < 1 or self.draws < _FEWEST_DRAWS or self.burn_in < 0:
            raise InputError(
                f"The nonlinear model needs 1 or more nodes, {_FEWEST_DRAWS} or more draws, and a "
                "burn_in of 0 or more."
            )
        if not all(0 < value < np.inf for value in (*self.area_prior, *self.weight_prior)):
            raise InputError("area_prior and weight_prior each need a positive shape and scale.")
        problem, rng = evidence.problem, self.rng(1)
        x = standardise(problem.averaging @ problem.units.x)[0]
        hidden = rng.standard_normal((1 + x.shape[1], self.nodes))
        hidden[1:] *= np.sqrt(min(1, _COVARIATES_AT_FULL_WEIGHT / max(x.shape[1], 1)))
        nodes = special.expit(hidden[0] + x @ hidden[1:])

        unit = float(np.sqrt(max(evidence.y.var(), np.median(evidence.sampling))))
        data = nodes[evidence.rows], evidence.y / unit, evidence.sampling / unit**2
        priors = self.area_prior, self.weight_prior
        scaled = sample_chains(*data, priors, self.draws // CHAINS, self.burn_in, rng)
        chains = Chains(
            scaled.tau2 * unit**2,
            scaled.kappa2 * unit**2,
            scaled.intercept * unit,
            scaled.weights * unit,
        )
        estimate, uncertainty = _posterior(evidence, nodes, chains, rng)
        importance = _importance(nodes, hidden[1:], chains, problem.covariates)
        summary = _summary(evidence, nodes, chains, importance)
        return _Fit(evidence, estimate, uncertainty, summary)


@dataclass(frozen=True, eq=False)
class _Fit:
    evidence: Evidence
    estimate: Floats
    posterior: Uncertainty
    learnt: ModelSummary

    def uncertainty(self, replicates: int, seed: int) -> Uncertainty:
        return self.posterior

    def summary(self) -> ModelSummary:
        return self.learnt


def _posterior(
    evidence: Evidence, nodes: Floats, chains: Chains, rng: np.random.Generator
) -> tuple[Floats, Uncertainty]:
    """Draw each area's effect given the rest, a block of areas at a time to bound the memory."""
    y, precision = np.zeros((2, len(nodes), 1))
    y[evidence.rows, 0], precision[evidence.rows, 0] = evidence.y, 1 / evidence.sampling
    count = len(chains.tau2)
    kept = np.linspace(0, count - 1, min(DRAWS, count)).astype(np.intp)
    ends = np.rint(np.array([0.025, 0.975]) * (count + 1)).astype(np.intp) - 1
    summaries, draws = np.empty((4, len(nodes))), np.empty((len(kept), len(nodes)))
    for start in range(0, len(nodes), _AREAS_AT_ONCE):
        block = slice(start, start + _AREAS_AT_ONCE)
        values = nodes[block] @ chains.weights.T + chains.intercept
        left = 1 / (precision[block] + 1 / chains.tau2)
        values += left * precision[block] * (y[block] - values)
        # Each normal serves twice, with opposite signs, which takes its noise out of the mean.
        half = rng.standard_normal((len(values), count // 2))
        values += np.sqrt(left) * np.hstack([half, -half[:, ::-1]])
        mean = values.mean(axis=1, keepdims=True)
        values = evidence.scale.inverse(values + (evidence.within_bounds(mean) - mean))
        draws[:, block] = values[:, kept].T
        values.sort(axis=1)
        summaries[:, block] = values.mean(axis=1), values.std(axis=1), *values[:, ends].T
    estimate, lower, upper = np.clip(summaries[[0, 2, 3]], *evidence.bounds)
    return estimate, Uncertainty(summaries[1], lower, upper, draws)


def _importance(nodes: Floats, hidden: Floats, chains: Chains, names: tuple[str, ...]) -> pd.Series:
    """The mean squared slope of the fitted function in each standardised covariate."""
    slopes = (nodes * (1 - nodes) * chains.weights.mean(axis=0)) @ hidden.T
    squares = np.mean(slopes**2, axis=0)
    return pd.Series(squares / (squares.sum() or 1), list(names))


def _summary(
    evidence: Evidence, nodes: Floats, chains: Chains, importance: pd.Series
) -> ModelSummary:
    checks = [convergence(np.log(v).reshape(CHAINS, -1)) for v in (chains.tau2, chains.kappa2)]
    r_hat, effective = max(check[0] for check in checks), min(check[1] for check in checks)
    verdict = f"R-hat is {r_hat:.3f}, with {effective:,.0f} effective draws"
    if r_hat > _LARGEST_R_HAT or effective < _FEWEST_EFFECTIVE_DRAWS:
        warn(f"The sampler for {evidence.name} may not have converged: {verdict}. Raise draws.")
    tau2 = float(chains.tau2.mean())
    marginal = chains.intercept.mean() + nodes[evidence.rows] @ chains.weights.mean(axis=0)
    shrinkage, effects = np.zeros(len(nodes)), np.full(len(nodes), np.nan)
    shrinkage[evidence.rows] = tau2 / (tau2 + evidence.sampling)
    effects[evidence.rows] = shrinkage[evidence.rows] * (evidence.y - marginal)
    return ModelSummary(
        notes=[f"For the Gibbs sampler, {verdict}."],
        parameters={
            "weight_variance": float(chains.kappa2.mean()),
            "r_hat": r_hat,
            "effective_draws": effective,
        },
        variances={"area": tau2},
        importance=importance if len(importance) else None,
        fitted=evidence.fitted_table(marginal, marginal + effects[evidence.rows], tau2),
        area_effects=effects,
        shrinkage=shrinkage,
    )
