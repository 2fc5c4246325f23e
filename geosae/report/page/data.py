"""The data behind the report's map and table. It has a row per area, and nothing finer."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from geosae.evaluate.measures import Measure
from geosae.report.figures.colours import (
    NO_VALUE,
    UNCERTAINTY_SCALE,
    Classes,
    chance_classes,
    classify,
    estimate_classes,
)
from geosae.report.figures.shapes import Outline, rings
from geosae.report.files.record import plain
from geosae.report.run import Run
from geosae.report.summary import share_in_words
from geosae.runtime.arrays import Shapes

_STEPS_ACROSS = 30_000
_IN_THE_INDICATORS_UNIT = ["estimate", "se", "lower", "upper", "direct"]
_DECIMALS = {"cv": 3, "chance_poorest": 2, "chance_above": 2}
_WHOLE = ["rank", "rank_lower", "rank_upper", "people"]


def page_data(run: Run) -> dict[str, Any]:
    """Plain values for the page's script."""
    rows = run.rows(run.headline)
    areas = run.labels.assign(id=rows.index, n=rows["n"], population=rows["population"].round())
    if not run.counts_people:
        areas = areas.drop(columns="population")
    return {
        "areas": plain(areas.to_dict("list")),
        "indicators": [_indicator(run, measure) for measure in run.shown_order],
        "shapes": None if run.outline is None else _shapes(run.outline),
        "noValue": NO_VALUE,
    }


def _indicator(run: Run, measure: Measure) -> dict[str, Any]:
    rows = run.ranked_rows(measure.name)
    decimals = _DECIMALS | dict.fromkeys(_WHOLE, 0)
    # Rounded here, as in the page's sentences, so that the script cannot round otherwise.
    columns = {
        name: [round(value * measure.factor, measure.decimals) for value in rows[name].tolist()]
        for name in _IN_THE_INDICATORS_UNIT
    } | {name: rows[name].round(places).tolist() for name, places in decimals.items()}
    group = f"{measure.extreme} {share_in_words(run.settings.poorest_share)}"
    threshold = measure.format(rows["threshold"].iloc[0])
    return {
        "name": measure.name,
        "label": measure.label,
        "unit": measure.unit,
        "decimals": measure.decimals,
        "group": group,
        "threshold": threshold,
        "columns": plain(columns) | {"reliability": rows["reliability"].tolist()},
        "views": _views(rows, measure, group, threshold),
    }


def _views(
    rows: pd.DataFrame, measure: Measure, group: str, threshold: str
) -> dict[str, dict[str, Any]]:
    classes = estimate_classes(rows["estimate"], measure)
    if measure.scale == "positive":
        error = classify(rows["cv"], UNCERTAINTY_SCALE, 100, "%")
        uncertainty = "cv", "Coefficient of variation", error
    else:
        error = classify(rows["se"], UNCERTAINTY_SCALE, measure.factor)
        uncertainty = "se", "Standard error" + (", in points" if measure.unit else ""), error
    views: dict[str, tuple[str, str, Classes]] = {
        "estimate": ("estimate", measure.label, classes),
        "uncertainty": uncertainty,
        "direct": ("direct", f"{measure.label}, from the survey alone", classes),
        "poorest": ("chance_poorest", f"Chance of being among the {group}", chance_classes()),
        "above": ("chance_above", f"Chance of being above {threshold}", chance_classes()),
    }
    return {
        key: asdict(scale) | {"title": title, "classes": scale.index(rows[column]).tolist()}
        for key, (column, title, scale) in views.items()
        if key == "estimate" or rows[column].notna().any()
    }


def _shapes(outline: Outline) -> dict[str, Any]:
    """Rings of whole numbers, each point as a step from the last: a third the size of GeoJSON."""
    corner, step = outline.bounds[:2], outline.size.max() / _STEPS_ACROSS

    def encoded(shapes: Shapes) -> list[list[list[int]]]:
        points = [[np.rint((ring[:-1] - corner) / step) for ring in rings(s)] for s in shapes]
        return [
            [np.diff(ring, axis=0, prepend=0).astype(int).ravel().tolist() for ring in shape]
            for shape in points
        ]

    return {
        "areas": encoded(outline.areas),
        "regions": encoded(outline.regions),
        "size": np.ceil(outline.size / step).tolist(),
        "metresPerStep": float(step),
    }
