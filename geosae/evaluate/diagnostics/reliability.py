"""A grade for each area's estimate, and the precision that the model adds to the survey."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geosae.evaluate.diagnostics.checks import Check, answered, judge, skipped
from geosae.evaluate.measures import Measure
from geosae.evaluate.settings import DiagnosticSettings
from geosae.runtime.arrays import Floats
from geosae.runtime.notices import counted

GRADES = ("reliable", "caution", "unreliable", "unknown")

_MANY_UNRELIABLE, _MOST_UNRELIABLE = 0.1, 0.5
_WORTHWHILE_GAIN = 1.2
_FEWEST_AREAS = 3


def grade(
    figures: Mapping[str, Floats],
    measure: Measure,
    settings: DiagnosticSettings,
    spread: float | None = None,
) -> NDArray[np.str_]:
    """The grade of each area of one indicator, from its estimate, se, lower and upper.

    `spread` is the standard deviation of the areas' estimates, if these are not the areas.
    """
    estimate, se = figures["estimate"], figures["se"]
    # A standard error of zero comes from a sample with no variation, not from certainty.
    known = np.isfinite(estimate) & (se > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        if measure.scale == "signed" and known.any():
            level = np.searchsorted(settings.spread_limits, se / (spread or np.nanstd(estimate)))
        else:
            level = np.searchsorted(settings.cv_limits, se / np.abs(estimate))
    if measure.scale == "rate":
        width = figures["upper"] - figures["lower"]
        level = np.maximum(
            level - (width <= settings.narrow_width), np.searchsorted(settings.width_limits, width)
        )
    return np.array(GRADES)[np.where(known, level, GRADES.index("unknown"))]


def check_reliability(rows: pd.DataFrame, measure: Measure) -> Check:
    """Whether enough areas are precise enough to publish."""
    counts = rows["reliability"].value_counts().reindex(GRADES, fill_value=0)
    if rows["se"].isna().all():
        return Check(
            "reliability",
            "warning",
            "The estimates have no intervals, so no area can be graded.",
            "Do not publish or rank them as they are. Run again with a bootstrap above 0; direct "
            "estimates need two or more clusters in an area.",
            indicator=measure.name,
        )
    words = {"reliable": "reliable", "caution": "to use with caution", "unreliable": "unreliable"}
    if counts["unknown"]:
        words["unknown"] = "with no estimate or no usable standard error"
    tally = ", ".join(f"{counts[name]:,} {text}" for name, text in words.items())
    verdict = f"Of {counted(len(rows), 'area')}: {tally}."
    unfit = (counts["unreliable"] + counts["unknown"]) / len(rows)
    return answered(
        "reliability",
        judge(warning=unfit > _MANY_UNRELIABLE, fail=unfit > _MOST_UNRELIABLE),
        verdict,
        "Flag or withhold the unreliable areas, or merge them into larger ones. Show the "
        "intervals beside the estimates.",
        {**counts.to_dict(), "median_cv": rows["cv"].dropna().median()},
        measure.name,
    )


def check_precision(rows: pd.DataFrame, measure: Measure) -> Check:
    """The multiple of the sample size that direct estimates would need to be as precise.

    `variance` holds the direct estimates' pooled variances.
    """
    both = rows.dropna(subset=["se", "direct_se"])
    if len(both) < _FEWEST_AREAS or not both["se"].any() or not both["direct_se"].any():
        reason = "Too few areas have both a direct and a modelled standard error."
        return skipped("precision", reason, measure.name)
    # A ratio of means: one area's direct variance is too noisy to divide by anything.
    direct, modelled = (np.sqrt((both[column] ** 2).mean()) for column in ("direct_se", "se"))
    multiple = (direct / modelled) ** 2
    verdict = (
        f"The estimates are as precise as a survey {multiple:.1f} times the size. In the "
        f"{counted(len(both), 'area')} that allow a comparison, the typical standard error is "
        f"{measure.format_difference(modelled)}, against {measure.format_difference(direct)} "
        "from the survey alone."
    )
    # An area's own variance is too small when it has few clusters, and missing when it has one.
    sampled = rows.dropna(subset=["se", "variance"])
    pooled = sampled["variance"].sum() / (sampled["se"] ** 2).sum()
    if pooled > 1.2 * multiple:
        verdict += f" Over all sampled areas, with pooled variances, the multiple is {pooled:.1f}."
    return answered(
        "precision",
        judge(warning=max(multiple, pooled) < _WORTHWHILE_GAIN),
        verdict,
        "The model adds little where there is a sample. Add covariates that bear on the outcome, "
        "and check that the survey's clusters are named: without them, direct estimates look "
        "more precise than they are.",
        {
            "sample_multiple": multiple,
            "pooled_sample_multiple": pooled,
            "se": modelled,
            "direct_se": direct,
            "areas": len(both),
        },
        measure.name,
    )
