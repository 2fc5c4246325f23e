"""The default estimator: picks the model that suits the data, and says why."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from geosae.models.base import Estimator, ModelSummary
from geosae.models.ensemble.blend import Candidate
from geosae.models.ensemble.choice import fallback_for, regressions_for
from geosae.models.ensemble.estimator import BlendEstimator
from geosae.models.problem import Floats, Problem
from geosae.models.registry import estimator_class
from geosae.models.uncertainty import Uncertainty
from geosae.runtime.notices import listing


@dataclass(kw_only=True)
class Auto(Estimator):
    """The default: a cross-validated blend of regressions inside one mixed model.

    With subareas, a cluster's level is sum_k w_k F_k(x) + s(position) + u_region + u_area +
    u_subarea + u_cluster. The F_k are a Gaussian process (Rasmussen and Williams 2006), boosted
    trees (Sigrist 2022), a random forest and a linear model, and the weights w come from
    cross-validation over areas (Breiman 1996). Intervals come from posterior draws, scaled to the
    errors in held-out areas net of sampling noise.

    A small survey gets the linear model alone, a census the EBP, and a table of areas the
    Fay-Herriot model. Indicators that do not add up, such as the Gini, come from the EBP.
    `summary().notes` says what was chosen and why.

    Parameters
    ----------
    bootstrap
        The number of draws or replicates behind the intervals; 0 turns them off. By default, the
        chosen model's own.
    area_means, region_effects
        Whether the model may use covariates' area means, and an effect for each region.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "poor", "area", "subarea", cluster="cluster")
    >>> population = geosae.Population(
    ...     subareas, "area", ["lights", "ndvi"], "subarea", "people", coordinates=("lon", "lat")
    ... )
    >>> result = geosae.estimate(survey, population, method=Auto())
    >>> list(result.model.summary().parameters["weights"])
    ['Gaussian process', 'boosted trees', 'random forest', 'linear model']
    """

    name: ClassVar[str] = "auto"

    bootstrap: int | None = None  # type: ignore[assignment]
    area_means: bool = True
    region_effects: bool = True

    def _prepare(self, problem: Problem) -> Problem:
        return problem  # each model prepares it in its own way

    def _fit(self, problem: Problem) -> None:
        self.parts_ = self._choose(problem)
        for part in self.parts_:
            indicators = tuple(problem.indicators[column] for column in part.columns)
            part.model.fit(replace(problem, indicators=indicators), self.seed_)

    def predict(self) -> Floats:
        """The estimates, areas by indicators."""
        return self._joined([part.model.predict() for part in self.parts_])

    def predict_subareas(self) -> Floats | None:
        """Subareas by indicators, NaN where one does not add up; None without subareas."""
        first, *others = self.parts_
        if (values := first.model.predict_subareas()) is None:
            return None
        return self._joined(
            [values, *(np.full((len(values), len(p.columns)), np.nan) for p in others)]
        )

    def uncertainty(self, estimate: Floats) -> Uncertainty | None:
        """Each chosen model's own."""
        if self.bootstrap == 0:
            return None
        each = [part.model.uncertainty(estimate[:, part.columns]) for part in self.parts_]
        found = [uncertainty for uncertainty in each if uncertainty is not None]
        count = max(len(uncertainty.draws) for uncertainty in found)
        return Uncertainty(
            se=self._joined([u.se for u in found]),
            lower=self._joined([u.lower for u in found]),
            upper=self._joined([u.upper for u in found]),
            draws=self._joined([np.resize(u.draws, (count, *u.se.shape)) for u in found]),
        )

    def summary(self) -> ModelSummary:
        """That of the main model, after the reasons for choosing it."""
        first, *others = self.parts_
        summary = first.model.summary()
        held_out = summary.held_out
        if held_out is not None:
            blanks = [np.full((len(held_out), len(part.columns)), np.nan) for part in others]
            held_out = self._joined([held_out, *blanks])
        return replace(
            summary,
            notes=[first.reason, *summary.notes, *(part.reason for part in others)],
            parameters={"model": first.model.name} | summary.parameters,
            held_out=held_out,
        )

    def _choose(self, problem: Problem) -> list["_Part"]:
        everything = list(range(len(problem.indicators)))
        if fallback := fallback_for(problem):
            method, reason = fallback
            return [_Part(self._configured(estimator_class(method)), everything, reason)]
        additive = [c for c in everything if problem.indicators[c].is_additive]
        parts = []
        if additive:
            parts.append(_Part(self._configured(_Ensemble), additive, regressions_for(problem)[1]))
        if others := [column for column in everything if column not in additive]:
            reason = (
                f"Chose the EBP for {listing(problem.indicators[c].name for c in others)}, which "
                "cannot be added up from subareas' means."
            )
            parts.append(_Part(self._configured(estimator_class("ebp")), others, reason))
        return parts

    def _configured(self, kind: type[Estimator]) -> Estimator:
        """With the settings of a project file's run, and then the user's."""
        options: dict[str, Any] = kind.pipeline_defaults | {"keep": self.keep}
        options["area_means"] = self.area_means and kind.name != "fh"  # which has only those
        if not self.region_effects:
            options["region_effects"] = False
        if self.select:
            options["select"] = self.select
        # An estimator without replicates by default has a formula for its errors.
        if self.bootstrap is not None and kind.bootstrap:
            options["bootstrap"] = self.bootstrap
        return kind(**options)

    def _joined(self, by_part: list[Floats]) -> Floats:
        """The parts' indicators, along the last axis, in the order in which they were asked for."""
        columns = np.concatenate([part.columns for part in self.parts_])
        return np.concatenate(by_part, axis=-1)[..., np.argsort(columns)]


@dataclass(frozen=True)
class _Part:
    model: Estimator
    columns: list[int]  # of the indicators that it estimates
    reason: str


@dataclass(kw_only=True)
class _Ensemble(BlendEstimator):
    name: ClassVar[str] = "blend"

    def _candidates(self, problem: Problem) -> dict[str, Candidate]:
        return regressions_for(problem)[0]
