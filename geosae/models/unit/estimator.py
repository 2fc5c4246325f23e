"""What the estimators on the nested-error model share: checks, selection and the fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from geosae.errors import InputError
from geosae.models.base import Estimator
from geosae.models.problem import Floats, Problem
from geosae.models.transform_choice import fit_transform
from geosae.models.transforms import TransformName
from geosae.models.unit import checks
from geosae.models.unit.cells import Cells, population_cells
from geosae.models.unit.design import Design
from geosae.models.unit.linear import LinearFitter
from geosae.models.unit.locations import Locations
from geosae.models.unit.logistic import LogisticFitter
from geosae.models.unit.model import Rows
from geosae.models.unit.nesting import Effects, nest
from geosae.models.unit.reml import Likelihood
from geosae.models.unit.weighting import Weighting, is_informative
from geosae.runtime.notices import collect_warnings, suggestion

Scale = TransformName | Literal["logit"]


@dataclass(kw_only=True)
class NestedErrorEstimator(Estimator):
    """Base of BHF, EBP and ELL, which document its settings."""

    pipeline_defaults: ClassVar[dict[str, Any]] = {
        "select": "lasso",
        "region_effects": True,
        "effects": "cluster",
        "variance_method": "adjusted",
        "weights": "auto",
        "extrapolate": False,
    }

    transform: Scale = "auto"
    effects: Effects = "area"
    variance_method: Likelihood = "reml"
    weights: bool | Literal["auto"] = True
    extrapolate: bool = True
    draws: int | None = None

    def _prepare(self, problem: Problem) -> Problem:
        checks.check_survey(problem, self.name, self.transform)
        if self.draws is not None and self.draws < 1:
            raise InputError(f"draws is {self.draws}. Give 1 or more, or leave it out.")
        regional = self.region_effects and checks.allows_region_effects(problem)
        problem = problem.with_area_means() if self.area_means else problem
        # Choosing needs only the survey. The population, which may be huge, gets what was chosen.
        nobody, region = problem.units.take(slice(0)), problem.region if regional else None
        chosen = super()._prepare(replace(problem, units=nobody, region=region))
        if self.select:
            problem = problem.with_covariates(
                [c for c in chosen.covariates if c in problem.covariates]
            )
        problem = problem.with_region_effects() if regional else problem
        return replace(problem, unpenalised=chosen.unpenalised)

    def _select(self, problem: Problem) -> Sequence[str]:
        if self._is_logistic(problem):
            return super()._select(problem)
        with collect_warnings(forward=False):  # the fit gives them again
            transform = fit_transform(self._transform_name, problem.sample.y, problem.sample.weight)
        return super()._select(problem.with_outcome(transform.forward(problem.sample.y)))

    @property
    def _transform_name(self) -> TransformName:
        if self.transform == "logit":
            raise InputError(f"The method {self.name!r} has no logistic form. Use 'ebp'.")
        return self.transform

    def _is_logistic(self, problem: Problem) -> bool:
        return self.transform in ("auto", "logit") and problem.outcome == "binary"

    def _fit_model(self, problem: Problem, slopes: Sequence[str] = ()) -> None:
        sample = problem.sample
        self.design_ = design = Design.of(problem)
        self.nesting_ = nesting = nest(problem, self.effects)
        self.sample_ = Rows(design.x, sample.area, nesting.group, sample.line)
        self.likelihood_ = self.variance_method
        self.spare_areas_ = checks.spare_areas(design, nesting)
        if self.variance_method == "adjusted" and self.spare_areas_ < checks.ENOUGH_SPARE_AREAS:
            self.likelihood_ = "reml"  # the adjusted likelihood may have no maximum

        columns, locations = self._columns(slopes), Locations.of(problem, design)

        def learn(weighting: Weighting) -> None:
            parts = design.x, nesting, weighting, columns, locations
            self.fitter_: LinearFitter | LogisticFitter = (
                LogisticFitter(*parts)
                if self._is_logistic(problem)
                else LinearFitter(*parts, self._transform_name)
            )
            self.model_ = self.fitter_.fit(sample.y, self.likelihood_)

        if self.weights != "auto":
            learn(Weighting.of(sample.weight if self.weights else np.ones(len(sample.y))))
        else:
            learn(Weighting.of(sample.weight, effects=False, variance=True))
            if is_informative(sample, self.fitter_.residuals(sample.y, self.model_)):
                learn(Weighting.of(sample.weight, variance=True))
        checks.check_area_rows(problem, design, self.model_.family)

    def _columns(self, names: Sequence[str]) -> list[int]:
        known = self.design_.names[1:]
        for name in names:
            if name not in known:
                raise InputError(
                    f"slopes names {name!r}, which is not in the model. {suggestion(name, known)}"
                )
        return sorted({1 + known.index(name) for name in names})

    def _population(self, conditional: bool = True) -> Iterator[Cells]:
        """The population's rows. Once they are all read, warns of any far beyond the survey."""
        problem, design, fit = self.problem_, self.design_, self.model_.fit
        self.beyond_: Floats = np.zeros(len(problem.areas))
        for cells in population_cells(problem, design, self.nesting_, self.effects, conditional):
            within = cells.x.clip(*design.reach)
            # What the excess adds to the predictor, or might add for all that the survey shows.
            sizes = np.abs(fit.coefficients) + np.sqrt(fit.covariance.diagonal())
            far = np.abs(cells.x - within) @ sizes > self.model_.family.sd
            self.beyond_ += np.bincount(cells.area, cells.share * far, len(self.beyond_))
            yield cells if self.extrapolate else replace(cells, x=within)
        checks.warn_of_extrapolation(problem, self.beyond_, self.extrapolate)
