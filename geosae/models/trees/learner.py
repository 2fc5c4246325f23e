"""What XGBoost, Cubist and boosted forests share: all but the fitting of one regression."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.models.area.base import in_poverty_order
from geosae.models.base import Estimator, ModelSummary
from geosae.models.problem import Floats, Problem
from geosae.models.trees.explain import explain
from geosae.models.trees.residual_bootstrap import residual_draws
from geosae.models.trees.sites import Displaced, Sites, TrainingRows, find_sites
from geosae.models.uncertainty import Uncertainty
from geosae.runtime.notices import counted, listing, warn
from geosae.runtime.parallel import parallel_map

_FIT, _TUNE, _BOOTSTRAP, _EXPLAIN = range(1, 5)
_FOLDS = 5
_FEWEST_REPLICATES = 100
_TOLERATED_BIAS = 0.1


class Regression(Protocol):
    """A fitted regression."""

    def predict(self, x: Floats) -> Floats:
        """One prediction for each row."""


@dataclass(kw_only=True)
class SubareaLearner(Estimator):
    """A regression of subareas' sample means on covariates, one for each indicator.

    Parameters
    ----------
    transform
        The scale on which shares are fitted. Other outcomes are never transformed.
    weighted
        Weight each subarea by the people that its households stand for.
    displaced
        Give a displaced cluster its candidate subareas' "average" covariates, or a weighted row
        for each of the "candidates".
    tune
        Choose the settings by cross-validation over areas.
    """

    # On the arcsine scale, means of a few households give biased shares.
    pipeline_defaults: ClassVar[dict[str, Any]] = {"area_means": True, "transform": "none"}
    # The values that tuning tries for each setting.
    grid: ClassVar[dict[str, tuple[Any, ...]]]

    bootstrap: int = 1000
    transform: Literal["arcsine", "none"] = "arcsine"
    weighted: bool = True
    displaced: Displaced = "average"
    tune: bool = False

    @abstractmethod
    def _learn(self, rows: TrainingRows, y: Floats, rng: np.random.Generator) -> Regression:
        """Fit one regression with the current settings."""

    def _fit(self, problem: Problem) -> None:
        if others := [each.name for each in problem.indicators if not each.is_additive]:
            raise InputError(
                f"The method {self.name!r} predicts subarea means, so it cannot estimate "
                f"{listing(others)}. Use 'merf' or 'ebp', or keep to mean, headcount, gap and "
                "severity."
            )
        sample = problem.sample
        self.sites_ = sites = find_sites(problem, self.name, self.weighted, self.displaced)
        # A single household's share is 0 or 1, which no transformation can improve.
        averaged = self.transform == "arcsine" and len(sites.area) < len(sample.y)
        self.is_share_ = (problem.bounds[0] == 0) & (problem.bounds[1] == 1)
        self.arcsine_ = averaged & self.is_share_
        self.values_ = np.column_stack(
            [each.per_household(sample.y, sample.line) for each in problem.indicators]
        )
        self.direct_ = np.column_stack([sites.mean(column) for column in self.values_.T])
        targets = self._to_model_scale(self.direct_)
        self.tuned_: Any = self._tuned(sites, targets[:, 0]) if self.tune else self
        tasks = [(target, self.rng(_FIT)) for target in targets.T]
        fits = parallel_map(_fit_indicator, (self.tuned_, sites.rows, problem.units.x), tasks)
        self.regressions_, fitted, predicted = zip(*fits, strict=True)
        self.fitted_ = np.column_stack(fitted)
        on_outcome_scale = self._to_outcome_scale(np.column_stack(predicted))
        self.predicted_ = in_poverty_order(problem, on_outcome_scale)
        self._warn_of_bias()

    def predict(self) -> Floats:
        """The estimates, areas by indicators."""
        return np.clip(self.problem_.averaging @ self.predicted_, *self.problem_.bounds)

    def predict_subareas(self) -> Floats:
        """The predictions that `predict` averages."""
        return self.predicted_

    def uncertainty(self, estimate: Floats) -> Uncertainty | None:
        """Percentile intervals from the two-level residual bootstrap."""
        if not self.bootstrap:
            return None
        if self.bootstrap < _FEWEST_REPLICATES:
            warn(
                f"Percentile intervals from {counted(self.bootstrap, 'replicate')} are too narrow. "
                f"Set bootstrap to {_FEWEST_REPLICATES} or more: {self.name!r} refits nothing."
            )
        problem, centre = self.problem_, self._to_model_scale(estimate)
        sample, sampled = problem.sample, np.flatnonzero(problem.n)
        totals = np.column_stack(
            [np.bincount(sample.area, sample.weight * v) for v in self.values_.T]
        )
        direct = totals[sampled] / np.bincount(sample.area, sample.weight)[sampled, None]
        draws = centre + residual_draws(
            problem.averaging,
            self._to_model_scale(self.direct_) - self.fitted_,
            self._to_model_scale(direct) - centre[sampled],
            self.bootstrap,
            self.rng(_BOOTSTRAP),
        )
        return Uncertainty.from_draws(estimate, self._to_outcome_scale(draws), problem.bounds)

    def summary(self) -> ModelSummary:
        """The settings used, and what the first indicator's regression learnt."""
        problem, sites = self.problem_, self.sites_
        importance, dependence = explain(
            self._predict_first,
            sites.rows.x,
            sites.rows.weight,
            problem.covariates,
            self.rng(_EXPLAIN),
        )
        fitted = {
            "area": sites.area,
            "weight": sites.weight,
            "observed": self._to_model_scale(self.direct_)[:, 0],
            "marginal": self.fitted_[:, 0],
            "conditional": self.fitted_[:, 0],
        }
        return ModelSummary(
            notes=self._notes(),
            parameters={name: getattr(self.tuned_, name) for name in self.grid},
            importance=importance,
            partial_dependence=dependence,
            fitted=pd.DataFrame(fitted),
        )

    def _notes(self) -> list[str]:
        problem = self.problem_
        kind = "subarea mean" if problem.level == "subarea" else "household"
        notes = [f"Fitted to {counted(len(self.sites_.area), kind)}, with no area effects."]
        if shares := [
            i.name for i, on in zip(problem.indicators, self.arcsine_, strict=True) if on
        ]:
            notes.append(f"Fitted on the arcsine scale: {listing(shares)}.")
        if self.tune:
            notes.append("The settings were chosen by cross-validation over areas.")
        if len(problem.indicators) > 1:
            notes.append(
                "Each indicator has its own model; the one described here is for "
                f"{problem.indicators[0].name}."
            )
        return notes

    def _predict_first(self, x: Floats) -> Floats:
        return self._to_outcome_scale(self.regressions_[0].predict(x)[:, None])[:, 0]

    def _to_model_scale(self, values: Floats) -> Floats:
        return np.where(self.arcsine_, np.arcsin(np.sqrt(np.clip(values, 0, 1))), values)

    def _to_outcome_scale(self, values: Floats) -> Floats:
        values = np.where(self.arcsine_, np.sin(np.clip(values, 0, np.pi / 2)) ** 2, values)
        return np.clip(values, *self.problem_.bounds)

    def _warn_of_bias(self) -> None:
        """The arcsine scale, and a fit to absolute errors, both pull a share towards 0 or 1."""
        observed, fitted = (
            np.average(values, axis=0, weights=self.sites_.weight)
            for values in (self.direct_, self._to_outcome_scale(self.fitted_))
        )
        tolerance = _TOLERATED_BIAS * np.minimum(observed, 1 - observed) + 1e-6
        for column in np.flatnonzero(self.is_share_ & (abs(fitted - observed) > tolerance)):
            remedy = 'Set transform = "none"' if self.arcsine_[column] else "Try another method"
            warn(
                f"The method {self.name!r} is biased for the "
                f"{self.problem_.indicators[column].name}: it is {observed[column]:.3g} in the "
                f"survey and {fitted[column]:.3g} in the model, for the same places. {remedy}, or "
                "benchmark the estimates."
            )

    def _tuned(self, sites: Sites, target: Floats) -> Self:
        """Vary each setting in turn, and keep the value that best predicts held-out areas."""
        areas, area = np.unique(sites.area, return_inverse=True)
        fold = (self.rng(_TUNE).permutation(len(areas)) % _FOLDS)[area]
        shared, folds = (sites, target, fold), np.unique(fold)

        def errors(rivals: list[Self]) -> Floats:
            tasks = [(rival, held, self.rng(_TUNE, held)) for rival in rivals for held in folds]
            losses = list(parallel_map(_held_out_error, shared, tasks, label="Tuning"))
            return np.reshape(losses, (len(rivals), -1)).sum(axis=1)

        best = replace(self)
        least = errors([best])[0]
        for name, values in self.grid.items():
            rivals = [replace(best, **{name: v}) for v in values if v != getattr(best, name)]
            for rival, error in zip(rivals, errors(rivals), strict=True):
                if error < least:
                    best, least = rival, error
        return best


def _fit_indicator(
    shared: tuple[SubareaLearner, TrainingRows, Floats], task: tuple[Floats, np.random.Generator]
) -> tuple[Regression, Floats, Floats]:
    (learner, rows, x), (target, rng) = shared, task
    regression = learner._learn(rows, target[rows.site], rng)
    return regression, rows.by_site(regression.predict(rows.x)), regression.predict(x)


def _held_out_error(
    shared: tuple[Sites, Floats, np.ndarray], task: tuple[SubareaLearner, int, np.random.Generator]
) -> float:
    (sites, target, fold), (learner, held, rng) = shared, task
    training = sites.rows.take(fold[sites.rows.site] != held)
    regression = learner._learn(training, target[training.site], rng)
    errors = sites.rows.by_site(regression.predict(sites.rows.x)) - target
    return float((sites.weight * errors**2)[fold == held].sum())
