"""What a fitted nested-error model tells about itself."""

from typing import Any

import numpy as np
import pandas as pd

from geosae.models.base import ModelSummary
from geosae.models.problem import Floats
from geosae.models.transform_choice import has_parameter
from geosae.models.unit.checks import UNUSUAL_SHARE
from geosae.models.unit.estimator import NestedErrorEstimator
from geosae.models.unit.families import Gaussian, logistic_moments
from geosae.runtime.notices import counted, listing

_LIKELIHOODS = {"reml": "REML", "ml": "maximum likelihood", "adjusted": "adjusted REML"}


def summarise(estimator: NestedErrorEstimator) -> ModelSummary:
    """The parts of the summary that BHF, EBP and ELL share."""
    problem, design, fit = estimator.problem_, estimator.design_, estimator.model_.fit
    unscaling, sampled = design.unscaling[np.r_[0, 1 + design.columns]], problem.n > 0
    coefficients = {
        "estimate": unscaling @ fit.coefficients,
        "se": np.sqrt(np.diag(unscaling @ fit.covariance @ unscaling.T)),
    }
    strength = pd.Series(np.abs(fit.coefficients[1:]), design.names[1:], dtype=float)
    # The part of the areas' variance that an area's own sample removes.
    left = fit.area_covariance[:, 0, 0] / fit.variances[0] if fit.variances[0] else 1.0
    return ModelSummary(
        notes=_notes(estimator),
        parameters=_parameters(estimator),
        variances=_variances(estimator),
        coefficients=pd.DataFrame(coefficients, pd.Index(design.names, name="covariate")),
        importance=strength / strength.sum() if strength.any() else None,
        fitted=_fitted(estimator),
        area_effects=np.where(sampled, fit.area_effects[:, 0], np.nan),
        shrinkage=np.where(sampled, 1 - left, 0.0),
        unusual=estimator.beyond_ > UNUSUAL_SHARE,
    )


def _parameters(estimator: NestedErrorEstimator) -> dict[str, Any]:
    family = estimator.model_.family
    parameters: dict[str, Any] = {
        "transform": family.transform.name if isinstance(family, Gaussian) else "logit",
        "effects": estimator.effects if estimator.nesting_.two_fold else "area",
        "variance_method": estimator.likelihood_,
        "covariates": list(estimator.design_.names[1:]),
    }
    if isinstance(family, Gaussian) and has_parameter(family.transform):
        parameters["transform_parameter"] = family.transform.parameter
    return parameters


def _notes(estimator: NestedErrorEstimator) -> list[str]:
    found = _parameters(estimator)
    levels = "areas" if found["effects"] == "area" else f"areas and {found['effects']}s"
    scale = f"The transformation is {found['transform']!r}"
    if "transform_parameter" in found:
        scale += f", with the parameter {found['transform_parameter']:.4g}"
    if found["transform"] == "logit":
        scale = "The outcome is yes or no, so the model is logistic"
    elif estimator.transform == "auto":
        scale += ", which suits the outcome best"
    method = _LIKELIHOODS[found["variance_method"]]
    notes = [
        f"A nested-error model with effects of {levels}, by {method}.",
        scale + ".",
    ]
    if estimator.select:
        kept = found["covariates"]
        notes.append(
            f"Selection by {estimator.select} kept {counted(len(kept), 'covariate')}"
            + (f": {listing(kept, most=30)}." if kept else ".")
        )
    if estimator.fitter_.weighting.matters:
        notes.append(
            "Coefficients and effects use the survey's weights."
            if estimator.fitter_.weighting.effects
            else "Coefficients use the survey's weights. The areas' effects need none: within an "
            "area, the chance of selection tells nothing more about the outcome."
        )
    if estimator.fitter_.locations is not None:
        notes.append("Estimates and intervals allow for the doubt about where households live.")
    return notes


def _variances(estimator: NestedErrorEstimator) -> dict[str, float]:
    model, design = estimator.model_, estimator.design_
    variances = {"area": model.fit.variances[0]}
    for column, variance in zip(model.random[1:], model.fit.variances[1:], strict=False):
        per_unit = design.unscaling[1 + design.columns[column - 1], column]
        variances[f"slope of {design.names[column]}"] = variance * per_unit**2
    if estimator.nesting_.two_fold:
        variances[estimator.effects] = model.group_variance
    variances["residual"] = model.family.sd**2
    return {name: float(variance) for name, variance in variances.items()}


def _fitted(estimator: NestedErrorEstimator) -> pd.DataFrame:
    model, rows, sample = estimator.model_, estimator.sample_, estimator.problem_.sample
    marginal, conditional = rows.x @ model.fit.coefficients, model.mean(rows)
    observed: Floats = sample.y
    if isinstance(model.family, Gaussian):
        observed = model.family.transform.forward(observed)
    else:  # a yes or a no has no logit, so all three are chances
        prior = np.full(len(marginal), model.fit.variances.sum())
        marginal = logistic_moments(marginal, prior)[0]
        conditional = logistic_moments(conditional, model.variance(rows))[0]
    columns = {"observed": observed, "marginal": marginal, "conditional": conditional}
    return pd.DataFrame({"area": sample.area, "weight": sample.weight, **columns})
