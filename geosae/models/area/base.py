"""What the models of direct estimates share. Each indicator gets a model of its own."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, Protocol

import numpy as np
from scipy import special

from geosae.errors import InputError
from geosae.models.area.evidence import Domains, Evidence
from geosae.models.area.scales import SCALES, Scale
from geosae.models.base import Estimator, ModelSummary
from geosae.models.direct import direct_estimates
from geosae.models.problem import AREA_MEAN_SUFFIX, Floats, Problem
from geosae.models.uncertainty import Uncertainty
from geosae.runtime.notices import counted, listing, warn

_FEWEST_ESTIMATES = 3
_FEWEST_DEGREES_OF_FREEDOM = 4


class IndicatorFit(Protocol):
    """The fitted model of one indicator. Its arrays are by area."""

    @property
    def evidence(self) -> Evidence:
        """What it was fitted to."""

    @property
    def estimate(self) -> Floats:
        """On the indicator's own scale."""

    def uncertainty(self, replicates: int, seed: int) -> Uncertainty:
        """By the bootstrap if there are `replicates`."""

    def summary(self) -> ModelSummary:
        """What was learnt."""


@dataclass(kw_only=True)
class DirectEstimateModel(Estimator):
    """Base of the estimators that smooth direct estimates."""

    bootstrap: int = 0
    transform: Literal["none", "log", "arcsine", "auto"] | None = None
    smooth: bool | None = None

    @abstractmethod
    def _fit_indicator(self, evidence: Evidence) -> IndicatorFit:
        """Learn from one indicator's direct estimates."""

    def _domains(self, problem: Problem) -> Domains:
        x = problem.averaging @ problem.units.x
        return Domains(direct_estimates(problem), x, np.arange(len(x)))

    def _select(self, problem: Problem) -> Sequence[str]:
        return problem.covariates  # each indicator chooses its own, in `_evidence`

    def _fit(self, problem: Problem) -> None:
        domains = self._domains(problem)
        names = _without_repeated_means(problem, domains.x)
        columns = [problem.covariates.index(name) for name in names]
        if len(names) < len(problem.covariates):
            problem = problem.with_covariates(names)
            domains = replace(domains, x=domains.x[:, columns])
        self.fits_ = [
            self._fit_indicator(self._evidence(problem, domains, column, scale))
            for column, scale in enumerate(self._scales(problem, domains))
        ]

    def predict(self) -> Floats:
        return in_poverty_order(self.problem_, np.column_stack([f.estimate for f in self.fits_]))

    def uncertainty(self, estimate: Floats) -> Uncertainty:
        found = Uncertainty.stack([f.uncertainty(self.bootstrap, self.seed_) for f in self.fits_])
        lower, upper = np.minimum(found.lower, estimate), np.maximum(found.upper, estimate)
        return replace(found, lower=lower, upper=upper)

    def summary(self) -> ModelSummary:
        """Of the first indicator's model, with notes and parameters for them all."""
        summaries = [fit.summary() for fit in self.fits_]
        notes, parameters = [], {}
        for fit, summary in zip(self.fits_, summaries, strict=True):
            evidence = fit.evidence
            notes += [_describe(evidence), *summary.notes]
            parameters[evidence.name] = {
                "transform": evidence.scale.name,
                "smoothed": evidence.smoothed,
                "covariates": list(evidence.problem.covariates),
                "variances": summary.variances,
                **summary.parameters,
            }
        return replace(summaries[0], notes=notes, parameters=parameters)

    def _evidence(self, problem: Problem, domains: Domains, column: int, scale: Scale) -> Evidence:
        if (count := np.isfinite(domains.direct.estimate[:, column]).sum()) < _FEWEST_ESTIMATES:
            raise InputError(
                f"The survey gives {counted(count, 'direct estimate')} of "
                f"{problem.indicators[column].name}, too few to model. Use the direct method."
            )
        smooth = problem.sample.variance is None if self.smooth is None else self.smooth
        evidence = Evidence.of(problem, domains, column, scale, smooth)
        if scale.is_biased(evidence.y, evidence.sampling):
            if self.transform == "auto":
                return self._evidence(problem, domains, column, SCALES["none"])
            warn(
                f"The samples behind the direct estimates of {evidence.name} are too small for the "
                f"{scale.name} scale, on which the estimates may be biased. Compare them with "
                "those of transform = 'none', or benchmark them."
            )
        if not self.select:
            return evidence
        chosen = super()._select(evidence.problem)
        return replace(evidence, problem=evidence.problem.with_covariates(chosen))

    def _scales(self, problem: Problem, domains: Domains) -> list[Scale]:
        """The scale asked for wherever it suits the indicator, and else none."""
        cases = [
            (values[np.isfinite(values)], bounds)
            for values, bounds in zip(domains.direct.estimate.T, problem.bounds.T, strict=True)
        ]
        if self.transform == "auto":
            order = [SCALES[name] for name in ("arcsine", "log", "none")]
            return [next(scale for scale in order if scale.suits(*case)) for case in cases]
        scale = SCALES[self.transform or "none"]
        scales = [scale if scale.suits(*case) else SCALES["none"] for case in cases]
        unsuited = [i.name for i, s in zip(problem.indicators, scales, strict=True) if s != scale]
        if unsuited:
            cause = f"The {scale.name} scale needs {scale.needs}, unlike {listing(unsuited)}"
            if len(unsuited) == len(scales):
                raise InputError(f"{cause}. Set transform to 'none' or 'auto'.")
            warn(f"{cause}, for which no transformation is used.")
        return scales


def in_poverty_order(problem: Problem, values: Floats) -> Floats:
    """Separate models could put the gap above the headcount, or the severity above the gap."""
    measures = [
        (indicator.power, column)
        for column, indicator in enumerate(problem.indicators)
        if indicator.power is not None and problem.bounds[1, column] == 1
    ]
    for (_, wider), (_, narrower) in pairwise(sorted(measures)):
        values[:, narrower] = np.minimum(values[:, narrower], values[:, wider])
    return values


def critical_values(mse: Floats, doubt: Floats) -> Floats:
    """Student's t for 95% intervals (Satterthwaite 1946), given each MSE's standard error."""
    freedom = 2 * mse**2 / np.maximum(doubt**2, 1e-6 * mse**2 + 1e-300)
    return special.stdtrit(np.maximum(freedom, _FEWEST_DEGREES_OF_FREEDOM), 0.975)


def warn_of_zero_variance(name: str) -> None:
    warn(
        f"The variance of area effects in {name} is estimated at zero, so the estimates follow "
        "the covariates and give an area's own sample little or no weight. The intervals allow "
        "for a variance above zero. With variance_method = 'amrl', the estimates would too."
    )


def _without_repeated_means(problem: Problem, x: Floats) -> list[str]:
    """In a model of areas, a covariate's area mean is the covariate over again."""
    columns = dict(zip(problem.covariates, x.T, strict=True))
    return [
        name
        for name, values in columns.items()
        if (plain := name.removesuffix(AREA_MEAN_SUFFIX)) == name
        or plain not in columns
        or name in problem.unpenalised
        or np.abs(values - columns[plain]).max() > 1e-9 * np.abs(values).max()
    ]


def _describe(evidence: Evidence) -> str:
    scale = "their own" if evidence.scale.name == "none" else f"the {evidence.scale.name}"
    return (
        f"{counted(len(evidence.y), 'direct estimate')} of {evidence.name} are modelled on {scale} "
        f"scale, with {counted(len(evidence.problem.covariates), 'covariate')} and "
        f"{'smoothed' if evidence.smoothed else 'their own'} sampling variances."
    )
