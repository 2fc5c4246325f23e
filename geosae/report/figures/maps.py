"""A map of an indicator that is ready to publish."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path as Drawing

from geosae.evaluate.measures import Measure
from geosae.report.figures.charts import draw_ranks
from geosae.report.figures.colours import INK, MUTED, NO_VALUE, estimate_classes
from geosae.report.figures.shapes import Outline, rings
from geosae.report.figures.style import house_style
from geosae.report.run import Run
from geosae.runtime.arrays import Shapes

_DOTS_PER_INCH = 300
_LONG_SIDE, _LEGEND_WIDTH, _MARGIN, _HEADER, _FOOTER = 6.4, 2.3, 0.3, 0.95, 0.55  # inches
_HATCH = "/////"
_NO_DATES = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def write_maps(run: Run, folder: Path, formats: Iterable[str]) -> None:
    """Write map_{indicator} in each of the image formats."""
    used: set[str] = set()
    for measure in run.shown_order:
        stem = "map_" + re.sub(r"[^\w-]", "_", measure.name)
        while stem.casefold() in used:
            stem += "_"
        used.add(stem.casefold())
        with house_style([measure.label, run.title or ""]):
            figure = Figure()
            draw_page(figure, run, measure)
            for suffix in formats:
                path = folder / f"{stem}.{suffix}"
                figure.savefig(path, dpi=_DOTS_PER_INCH, metadata=_NO_DATES.get(suffix))


def plot(run: Run, measure: Measure, axes: Axes | None) -> Axes:
    """Draw through pyplot, for a person at a prompt: a map, or else the ranked intervals."""
    from matplotlib import pyplot

    with house_style([measure.label, run.title or ""]):
        if axes is None and run.areas is not None:
            return draw_page(pyplot.figure(), run, measure)
        axes = axes or pyplot.subplots(figsize=(7, 4))[1]
        (draw_ranks if run.areas is None else draw_map)(axes, run, measure)
        axes.set_title(measure.label, loc="left", weight="bold")
        return axes


def draw_page(figure: Figure, run: Run, measure: Measure) -> Axes:
    """Fill `figure` with a map, its heading, its legend and a note on the method."""
    assert run.outline is not None
    size = np.maximum(run.outline.size / run.outline.size.max() * _LONG_SIDE, [3.6, 2.8])
    width, height = page = size + np.array([_LEGEND_WIDTH + 2 * _MARGIN, _HEADER + _FOOTER])
    figure.set_size_inches(width, height)
    axes = figure.add_axes((_MARGIN / width, _FOOTER / height, *(size / page)))
    draw_map(axes, run, measure)
    rows, left = run.rows(measure.name), _MARGIN / width
    heading = figure.text(left, 1 - 0.42 / height, measure.label, size=15, weight="bold")
    heading.set_fontsize(min(15, 15 * 7 * width / len(measure.label)))
    subject = f"Estimates for {len(rows):,} areas"
    subtitle = f"{run.title} · {subject}" if run.title else subject
    figure.text(left, 1 - 0.68 / height, subtitle, size=10, color=MUTED)
    note = f"Method: {run.method}. Classes hold about equally many areas."
    if rows["se"].notna().any():
        note += f" Median standard error: {measure.format_difference(rows['se'].median())}."
    else:
        note += " The precision of these estimates is unknown."
    note = textwrap.fill(note, int(17 * (width - 2 * _MARGIN)))
    figure.text(left, 0.16 / height, note, size=7.5, color=MUTED, va="bottom")
    return axes


def draw_map(axes: Axes, run: Run, measure: Measure) -> None:
    """Draw the areas by their estimates, with the unreliable ones hatched."""
    outline, rows = run.outline, run.rows(measure.name)
    assert outline is not None
    classes = estimate_classes(rows["estimate"], measure)
    border = float(np.clip(4 / np.sqrt(len(rows)), 0.08, 0.45))
    colours = classes.colour(rows["estimate"])
    _fill(axes, outline.areas, facecolors=colours, edgecolors="#6b6257", linewidths=border)
    unreliable = (rows["reliability"] == "unreliable").to_numpy()
    hollow = {"facecolors": "none", "edgecolors": INK}
    _fill(axes, outline.areas[unreliable], hatch=_HATCH, linewidths=0, **hollow)
    _fill(axes, outline.regions, linewidths=0.8, **hollow)
    west, south, east, north = outline.bounds
    pad = outline.size.max() / 100
    axes.set(xlim=(west - pad, east + pad), ylim=(south - 6 * pad, north + pad), aspect="equal")
    axes.set_axis_off()
    _scale_bar(axes, outline)
    keys = [
        Patch(facecolor=colour, edgecolor="#6b6257", linewidth=0.4, label=label)
        for colour, label in zip(classes.colours[::-1], classes.labels[::-1], strict=True)
    ]
    axes.legend(
        handles=keys + _marks(rows, outline),
        loc="center left",
        bbox_to_anchor=(1.03, 0.5),
        handleheight=1.5,
        handlelength=1.9,
        fontsize=9,
        labelspacing=0.35,
    )


def _marks(rows: pd.DataFrame, outline: Outline) -> list[Patch]:
    marks: list[tuple[bool, dict[str, Any]]] = [
        (rows["estimate"].isna().any(), {"label": "No estimate", "facecolor": NO_VALUE}),
        ((rows["reliability"] == "unreliable").any(), {"label": "Unreliable", "hatch": _HATCH}),
        (len(outline.regions) > 0, {"label": "Region", "linewidth": 1.0}),
    ]
    plain: dict[str, Any] = {"facecolor": "none", "edgecolor": INK, "linewidth": 0.4}
    keys = [Patch(**plain | mark) for applies, mark in marks if applies]
    return [Patch(visible=False, label=" "), *keys] if keys else []


def _fill(axes: Axes, shapes: Shapes, **look: Any) -> None:
    if len(shapes) == 0:
        return
    drawings = [
        Drawing.make_compound_path(*(Drawing(ring, closed=True) for ring in rings(shape)))
        for shape in shapes
    ]
    axes.add_collection(PathCollection(drawings, joinstyle="round", **look), autolim=False)


def _scale_bar(axes: Axes, outline: Outline) -> None:
    longest = outline.size[0] / 3
    power = 10 ** np.floor(np.log10(longest))
    metres = max(step * power for step in (1, 2, 5) if step * power <= longest)
    west, south = outline.bounds[:2]
    y, tick = south - outline.size.max() / 22, outline.size.max() / 130
    x = [west, west, west + metres, west + metres]
    axes.plot(x, [y + tick, y, y, y + tick], color=MUTED, linewidth=0.8)
    axes.text(west + metres + 2 * tick, y, f"{metres / 1000:,g} km", size=8, color=MUTED)
