"""What targeting needs: ranks with intervals, chances, and numbers of people."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from geosae.evaluate.measures import Measure
from geosae.runtime.arrays import Floats


def rank_areas(
    rows: pd.DataFrame,
    draws: Floats | None,
    measure: Measure,
    threshold: float | None,
    poorest_share: float,
) -> pd.DataFrame:
    """Rank one indicator's inhabited areas, the poorest first. `draws` is replicates by areas."""
    estimate = rows["estimate"].where(rows["population"] > 0).to_numpy()
    sign = -1 if measure.poorest == "high" else 1
    threshold = overall(rows) if threshold is None else threshold
    table = rows[["area", "indicator"]].assign(
        rank=rankdata(sign * estimate, "min", nan_policy="omit"),
        rank_lower=np.nan,
        rank_upper=np.nan,
        chance_poorest=np.nan,
        threshold=threshold,
        chance_above=np.nan,
    )
    ranked = np.isfinite(estimate)
    if draws is None or not ranked.any():
        return table
    # An area with no measure of error still takes its place among the others.
    draws = np.where(np.isfinite(draws), draws, estimate)[:, ranked]
    first, last = (rankdata(sign * draws, method, axis=1) for method in ("min", "max"))
    places = max(1, round(poorest_share * ranked.sum()))
    rank = table["rank"].to_numpy()[ranked]
    columns = {
        "rank_lower": np.minimum(np.quantile(first, 0.025, axis=0, method="lower"), rank),
        "rank_upper": np.maximum(np.quantile(last, 0.975, axis=0, method="higher"), rank),
        # Tied areas share the places that are left.
        "chance_poorest": np.clip((places - first + 1) / (last - first + 1), 0, 1).mean(axis=0),
        "chance_above": (draws > threshold).mean(axis=0),
    }
    table.loc[ranked, list(columns)] = np.column_stack(list(columns.values()))
    table.loc[(rows["reliability"] == "unknown").to_numpy(), list(columns)] = np.nan
    return table


def count_people(rows: pd.DataFrame) -> pd.DataFrame:
    """The people behind a rate, with their interval. The population is taken as exact."""
    people = rows[["estimate", "lower", "upper"]].mul(rows["population"], axis=0)
    return people.set_axis(["people", "people_lower", "people_upper"], axis=1)


def overall(rows: pd.DataFrame) -> float:
    """The population-weighted mean of the areas that have an estimate."""
    known = rows.dropna(subset="estimate")
    total = known["population"].sum()
    return float(known["estimate"] @ known["population"] / total) if total else np.nan
