"""One indicator's direct estimates, made ready for a model: scale, variances and design matrix."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.models.area.scales import Scale
from geosae.models.direct import DirectEstimates
from geosae.models.problem import Floats, Ints, Problem, Sample
from geosae.models.smoothing import expected_levels, is_usable, smooth_variances
from geosae.models.unit.design import Design, independent_columns
from geosae.runtime.notices import counted, listing, warn


@dataclass(frozen=True, eq=False)
class Domains:
    """The areas or sampled places whose direct estimates are modelled."""

    direct: DirectEstimates
    x: Floats
    area: Ints
    are_subareas: bool = False


@dataclass(frozen=True, eq=False)
class Evidence:
    """The domains that have an estimate of one indicator, on the model's scale."""

    # Its sample has a row for each such domain: y and variance on the scale, x and area.
    problem: Problem
    rows: Ints  # the domains
    scale: Scale
    bounds: Floats
    smoothed: bool

    @classmethod
    def of(
        cls, problem: Problem, domains: Domains, column: int, scale: Scale, smooth: bool
    ) -> Self:
        """Unusable variances are replaced even if `smooth` is off."""
        direct, indicator = domains.direct, problem.indicators[column]
        rows = np.flatnonzero(np.isfinite(direct.estimate[:, column]))
        y, variance = direct.estimate[rows, column], direct.variance[rows, column]
        sampling = np.full(len(rows), np.nan)
        if scale.name == "arcsine" and problem.sample.variance is not None:
            sampling = 1 / (4 * direct.effective_size[rows, column])
        if not smooth:
            usable = is_usable(variance) & scale.is_inside(y)
            own = np.where(usable, scale.variance(variance, y), np.nan)
            sampling = np.where(np.isnan(sampling), own, sampling)
        if (lacking := np.isnan(sampling)).any():
            pooled = smooth_variances(problem, direct, domains.x, subareas=domains.are_subareas)
            level = expected_levels(problem, direct, domains.x)[rows, column]
            sampling[lacking] = scale.variance(pooled[rows, column], level)[lacking]
        if lacking.any() and not smooth:
            warn(
                f"The variance of {counted(lacking.sum(), 'direct estimate')} of {indicator.name} "
                "is zero or unknown, and a smoothed one is used: in "
                f"{listing(problem.areas[np.unique(domains.area[rows[lacking]])])}."
            )
        ones, count = np.ones(len(rows)), len(rows)
        sample = Sample(
            y=scale.forward(y),
            x=domains.x[rows],
            area=domains.area[rows],
            design_weight=ones,
            size=ones,
            cluster=np.arange(count),
            stratum=np.zeros(count, np.intp),
            variance=sampling,
        )
        modelled = replace(problem, level="area", sample=sample, indicators=(indicator,))
        return cls(replace(modelled, links=None), rows, scale, problem.bounds[:, column], smooth)

    @property
    def y(self) -> Floats:
        return self.problem.sample.y

    @property
    def sampling(self) -> Floats:
        """The sampling variances."""
        assert self.problem.sample.variance is not None
        return self.problem.sample.variance

    @property
    def name(self) -> str:
        return self.problem.indicators[0].name

    def back(self, values: Floats) -> Floats:
        """From the model's scale to possible values of the indicator."""
        return np.clip(self.scale.inverse(values), *self.bounds)

    def within_bounds(self, values: Floats) -> Floats:
        """On the model's scale. An interval around a value past a bound could shrink to nothing."""
        with np.errstate(divide="ignore"):
            return np.clip(values, *self.scale.forward(self.bounds))

    def design(self, spare: int, intercept: bool = True) -> Design:
        """The design matrix, if it leaves `spare` degrees of freedom for the variances."""
        design = Design.of(self.problem) if intercept else _through_origin(self.problem)
        if len(self.y) - design.x.shape[1] < spare:
            raise InputError(
                f"There are too few direct estimates of {self.name} ({len(self.y):,}) for a model "
                f"with {counted(len(self.problem.covariates), 'covariate')}. Use fewer covariates, "
                "or the method 'auto', which suits the model to the data."
            )
        return design

    def fitted_table(self, marginal: Floats, conditional: Floats, effects: float) -> pd.DataFrame:
        """For `ModelSummary.fitted`, given the variance of the random effects."""
        columns = {"area": self.problem.sample.area, "weight": 1 / (self.sampling + effects)}
        values = {"observed": self.y, "marginal": marginal, "conditional": conditional}
        return pd.DataFrame(columns | values)


def design_rows(design: Design, x: Floats) -> Floats:
    """Rows of the population's covariates, centred and scaled as in `design`."""
    return design.unscaling[0] + x @ design.unscaling[1:]


def coefficient_table(design: Design, coefficients: Floats, covariance: Floats) -> pd.DataFrame:
    """Estimates and standard errors in the covariates' own units."""
    unscaling = design.unscaling[np.r_[0, 1 + design.columns][-len(design.names) :]]
    se = np.sqrt(np.sum(unscaling @ covariance * unscaling, axis=1))
    return pd.DataFrame({"estimate": unscaling @ coefficients, "se": se}, list(design.names))


def _through_origin(problem: Problem) -> Design:
    size = np.sqrt(np.mean(problem.sample.x**2, axis=0))
    z = problem.sample.x / np.where(size > 0, size, 1)
    columns = independent_columns(z.T @ z / len(z))
    if not len(columns):
        raise InputError("A model with no intercept needs a covariate. Turn intercept on.")
    names = tuple(problem.covariates[column] for column in columns)
    if dropped := [name for name in problem.covariates if name not in names]:
        warn(f"The model leaves out {listing(dropped)}: each is a combination of other covariates.")
    unscaling = np.zeros((1 + len(size), len(columns)))
    unscaling[1 + columns, np.arange(len(columns))] = 1 / size[columns]
    return Design(z[:, columns], names, columns, unscaling)
