"""What a nested-error model cannot do, and when its answer needs a warning."""

import numpy as np

from geosae.errors import InputError
from geosae.models.problem import Floats, Problem
from geosae.models.unit.design import Design
from geosae.models.unit.families import Family, is_linear
from geosae.models.unit.moments import Regressors
from geosae.models.unit.nesting import Nesting, nest
from geosae.models.unit.reml import Criterion
from geosae.runtime.notices import counted, listing, warn

ENOUGH_SPARE_AREAS = 3
# The share of an area's people beyond the survey's range that makes the area unusual.
UNUSUAL_SHARE = 0.1
# With fewer sampled areas to a region, its effect leaves too little to learn the areas' variance.
_AREAS_PER_REGION = 2
# Chi-squared at a boundary, p = 0.001.
_CLEAR_EVIDENCE = 9.5
_DESIGN_EFFECT_THAT_MATTERS = 1.3


def check_survey(problem: Problem, method: str, transform: str) -> None:
    """Refuse a survey that cannot tell areas from households."""
    y = problem.sample.y
    if problem.level == "area" or problem.n.max() < 2:
        raise InputError(
            f"The method {method!r} needs households, but the survey has one row for each area. "
            "For ready direct estimates, name their variance and use the method 'fh'."
        )
    if np.ptp(y) == 0:
        raise InputError(
            f"The outcome {problem.outcome_name!r} is {y[0]:g} for every household, so there is "
            "nothing to model. Check that it is the right column."
        )
    if transform == "logit" and problem.outcome != "binary":
        raise InputError(
            f"The transform 'logit' needs a yes/no outcome, but {problem.outcome_name!r} runs from "
            f"{y.min():g} to {y.max():g}. Leave transform out; for shares, 'arcsine' suits."
        )
    if problem.outcome == "binary" and transform not in ("auto", "logit", "none"):
        raise InputError(
            f"The transform {transform!r} cannot make the yes/no outcome {problem.outcome_name!r} "
            "normal. Use 'logit', or 'none' for a linear model."
        )


def allows_region_effects(problem: Problem) -> bool:
    """Whether regions have enough sampled areas. Warns of those that have none."""
    if problem.region is None or problem.regions is None:
        return True
    sampled = problem.region[problem.n > 0]
    if len(sampled) < _AREAS_PER_REGION * len(np.unique(sampled)):
        warn("The model has no region effects: most regions have only one sampled area.")
        return False
    if len(unsampled := problem.regions.delete(np.unique(sampled))):
        warn(
            f"The survey has nobody in {counted(len(unsampled), 'region')} ({listing(unsampled)}), "
            "which is taken to be like the average of the others. Intervals there do not allow "
            "for how regions differ; with region_effects = false they would."
        )
    return True


def spare_areas(design: Design, nesting: Nesting) -> int:
    """The degrees of freedom behind the areas' variance. Refuses a model that leaves none."""
    rows, columns = design.x.shape
    sampled = len(nesting.sampled)
    within = Regressors(design.x, Nesting.of(nesting.area, nesting.areas)).within / rows
    varying = int((np.linalg.eigvalsh(within) > 1e-10).sum())
    spare = sampled - (columns - varying)
    if spare < 1 or rows - sampled - varying < 1:
        raise InputError(
            f"The survey has {counted(rows, 'row')} in {counted(sampled, 'area')}: too few to "
            f"learn the variances beside {counted(columns - 1, 'covariate')} "
            f"({listing(design.names[1:]) or 'none'}). Use fewer covariates, let select = 'lasso' "
            "choose them, or use the method 'direct'."
        )
    if spare < 2 * ENOUGH_SPARE_AREAS:
        warn(
            f"With {counted(sampled, 'sampled area')}, the variance between areas is poorly known, "
            "and the intervals may be too narrow."
        )
    return spare


def warn_of_extrapolation(problem: Problem, beyond: Floats, extrapolated: bool) -> None:
    """Name the areas where many people have covariates far beyond the survey's."""
    unusual = problem.areas[beyond > UNUSUAL_SHARE]
    if len(unusual):
        treatment = (
            "The model is extended to them; extrapolate = false would hold them at that range."
            if extrapolated
            else "They were held at the edge of that range."
        )
        warn(
            f"In {counted(len(unusual), 'area')} ({listing(unusual)}), many people have covariates "
            f"far outside the survey's range. {treatment} Treat these estimates with care."
        )


def warn_of_runaways(problem: Problem, estimate: Floats) -> None:
    """Name the areas whose mean lies far beyond every household of the survey."""
    y = problem.sample.y
    means = estimate[:, [each.name == "mean" for each in problem.indicators]]
    wild = ~(np.abs(means - (y.min() + y.max()) / 2) <= np.ptp(y)).all(axis=1)
    if wild.any():
        warn(
            f"The estimated mean of {listing(problem.areas[wild])} lies far beyond every household "
            "of the survey, and cannot be trusted. Look there for outliers in the covariates, or "
            "set extrapolate = false."
        )


def warn_of_misfit(problem: Problem, by_row: Floats, weight: Floats) -> None:
    """Say so if the model misses an indicator of the very households that it was fitted to.

    `by_row` holds its predictions: additive indicators by the survey's rows.
    """
    sample, share = problem.sample, weight / weight.sum()
    additive = [each for each in problem.indicators if each.is_additive]
    for indicator, predicted in zip(additive, by_row @ share, strict=True):
        values = indicator.per_household(sample.y, sample.line)
        observed = share @ values
        error = np.linalg.norm(np.bincount(sample.cluster, share * (values - observed)))
        if values.std() and abs(predicted - observed) > max(3 * error, 0.05 * values.std()):
            warn(
                f"For the survey's own households the model gives a {indicator.name} of "
                f"{predicted:.4g}, against {observed:.4g} observed, so the estimates are likely "
                "off too. Try another transform, or benchmark the estimates."
            )


def check_area_rows(problem: Problem, design: Design, family: Family) -> None:
    """Area means of covariates give an area's mean on a linear scale, and nothing else."""
    linear_mean = is_linear(family) and all(
        i.is_additive and i.power is None for i in problem.indicators
    )
    one_row = problem.census is None and len(problem.units.area) == len(problem.areas)
    if problem.level == "census" and one_row and not linear_mean:
        within = Regressors(design.x, nest(problem, "area")).within
        if within.trace() > 1e-9 * len(design.x):
            raise InputError(
                "The population has one row for each area, but the survey's covariates differ "
                "within areas. That gives only the mean, with transform = 'none'. For more, give "
                "a row for each household or subarea, or use the method 'fh'."
            )


def warn_of_clustering(problem: Problem, design: Design, z: Floats) -> None:
    """Say so if a one-fold model ignores a likeness within clusters that matters."""
    nesting = nest(problem, "cluster")
    if not nesting.two_fold:
        if len(np.unique(problem.sample.cluster)) == len(nesting.sampled):
            warn(
                "Each area's sample is a single cluster, so what sets the cluster apart passes for "
                "the whole area. Intervals in sampled areas are likely too narrow."
            )
        return
    criterion, z = Criterion(), z - z.mean()
    two, one = (Regressors(design.x, n).moments(z) for n in (nesting, nest(problem, "area")))
    ratios = criterion.minimise(two, tolerance=1e-3)
    gain = criterion.at(one, criterion.minimise(one, tolerance=1e-3)) - criterion.at(two, ratios)
    correlation = ratios[-1] / (1 + ratios[-1])
    design_effect = 1 + (len(z) / len(nesting.group_area) - 1) * correlation
    if gain > _CLEAR_EVIDENCE and design_effect > _DESIGN_EFFECT_THAT_MATTERS:
        warn(
            f"Households of one cluster are alike (correlation {correlation:.2f}), which a model "
            "with area effects alone ignores: its intervals are likely too narrow. Set "
            "effects = 'cluster'."
        )
