"""Estimates against a census or other values that the analyst trusts."""

import numpy as np
import pandas as pd
from scipy import stats

from geosae.errors import InputError
from geosae.evaluate.diagnostics.checks import Check, answered, judge, skipped
from geosae.evaluate.measures import Measure
from geosae.io.values.columns import as_numbers, matching_columns
from geosae.io.values.ids import match_ids
from geosae.runtime.notices import counted, listing, warn

_FEWEST_AREAS = 3
_LOW_CORRELATION, _NO_CORRELATION = 0.6, 0.3
_LOW_COVERAGE, _NO_COVERAGE = 0.85, 0.6


def align_reference(
    values: pd.DataFrame, areas: pd.Index, measures: dict[str, Measure], source: str
) -> pd.DataFrame:
    """Reference values (area ids by indicator names) on the result's own areas."""
    names = {name: found[0] for name in measures if (found := matching_columns(values, name))}
    if not names:
        raise InputError(
            f"{source} has no column named after an indicator ({listing(measures)}); it has "
            f"{listing(values.columns)}. Rename one, or say which it is with `columns`."
        )
    stated, values = values.index, values.reset_index(drop=True)
    ids = match_ids(pd.Series(stated), areas)
    known = ids.notna().to_numpy()
    if not known.any():
        raise InputError(
            f"None of the ids in {source} ({listing(stated, 3)}) is an area "
            f"({listing(areas, 3)}). Use the column that holds the areas' ids."
        )
    if ids[known].duplicated().any():
        repeated = listing(ids[known][ids[known].duplicated()].unique())
        raise InputError(f"{source} has several rows for {repeated}. Keep one row for each area.")
    if not known.all():
        warn(
            f"Left out {counted(int((~known).sum()), 'row')} of {source} with an id that is no "
            f"area: {listing(stated[~known])}."
        )
    aligned = pd.DataFrame(
        {name: as_numbers(values[column], source)[known] for name, column in names.items()}
    )
    for name in names:
        low, high = aligned[name].min(), aligned[name].max()
        if measures[name].unit and high > 1:
            raise InputError(
                f"{source} has values of {name!r} up to {high:g}, but it lies between 0 and 1. "
                "Divide percentages by 100."
            )
        if measures[name].scale != "signed" and low < 0:
            raise InputError(
                f"{source} has values of {name!r} down to {low:g}, but it cannot be negative. "
                "If that is a code for a missing value, leave the cell empty."
            )
    return aligned.set_axis(pd.Index(ids[known])).reindex(areas)


def compare_with_reference(
    table: pd.DataFrame, reference: pd.DataFrame, measures: dict[str, Measure]
) -> tuple[list[Check], pd.DataFrame]:
    """A check for each indicator of an aligned reference, and the values compared."""
    parts = {
        name: table[table["indicator"] == name]
        .assign(reference=reference[name].to_numpy())
        .dropna(subset=["estimate", "reference"])
        for name in map(str, reference.columns)
    }
    columns = ["area", "indicator", "estimate", "lower", "upper", "in_sample", "reference"]
    compared = pd.concat(parts.values(), ignore_index=True)[columns]
    return [_check(rows, measures[name]) for name, rows in parts.items()], compared


def _check(rows: pd.DataFrame, measure: Measure) -> Check:
    if len(rows) < _FEWEST_AREAS:
        return skipped("reference", "Too few areas have a reference value.", measure.name)
    estimate, reference = rows["estimate"], rows["reference"]
    error = estimate - reference
    varies = estimate.nunique() > 1 and reference.nunique() > 1
    pearson = stats.pearsonr(estimate, reference).statistic if varies else 0.0
    spearman = stats.spearmanr(estimate, reference).statistic if varies else 0.0
    covered = reference.between(rows["lower"], rows["upper"])[rows["lower"].notna()]
    coverage = covered.mean() if len(covered) else np.nan
    side = "above" if error.mean() > 0 else "below"
    verdict = (
        f"In {counted(len(rows), 'area')}, the estimates correlate {pearson:z.2f} with the "
        f"reference ({spearman:z.2f} by rank). They differ from it by "
        f"{measure.format_difference(error.abs().mean())} on average, and overall lie "
        f"{measure.format_difference(abs(error.mean()))} {side} it."
    )
    if len(covered):
        verdict += f" The 95% intervals hold the reference value in {coverage:.0%} of areas."
    # Without intervals, a shift shows only against the spread of the reference itself.
    shifted = abs(error.mean()) > reference.std() / 2
    return answered(
        "reference",
        judge(
            warning=pearson < _LOW_CORRELATION or coverage < _LOW_COVERAGE or shifted,
            fail=pearson < _NO_CORRELATION or coverage < _NO_COVERAGE,
        ),
        verdict,
        "Check that the reference measures the same thing, in the same unit and year. If it "
        "does, the estimates are less certain than they claim: revisit the covariates.",
        {
            "areas": len(rows),
            "pearson": pearson,
            "spearman": spearman,
            "bias": error.mean(),
            "mean_absolute_error": error.abs().mean(),
            "root_mean_squared_error": np.sqrt((error**2).mean()),
            "coverage": coverage,
        },
        measure.name,
    )
