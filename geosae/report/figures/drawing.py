"""Turns a matplotlib drawing into an image inside the page."""

import base64
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from geosae.evaluate.measures import Measure
from geosae.report.figures.style import fonts_left_to_the_browser, house_style

WIDTH, HEIGHT = 4.6, 3.2  # inches; about as wide as a phone
_MOST_VECTOR_POINTS = 300
_PAGE_FONT = '<style>text{font-family:system-ui,"Segoe UI",Roboto,sans-serif!important}</style>'


@dataclass
class Chart:
    """An image and what it shows."""

    caption: str
    source: str = ""


@contextmanager
def drawn(
    chart: Chart,
    size: tuple[float, float] = (WIDTH, HEIGHT),
    left: float = 0.72,
    top: float = 0.12,
) -> Iterator[Axes]:
    """Yield axes, and put what is drawn on them into `chart`. Sizes and margins are in inches."""
    width, height = size
    with house_style(), fonts_left_to_the_browser():
        figure = Figure(size)
        # Fixed margins: an automatic layout would draw each chart twice.
        box = left / width, 0.5 / height, 1 - (left + 0.2) / width, 1 - (0.5 + top) / height
        axes = figure.add_axes(box)
        axes.locator_params(nbins=5)
        yield axes
        figure.savefig(buffer := io.StringIO(), format="svg", dpi=170, metadata={"Date": None})
    svg = re.sub(r"<metadata>.*?</metadata>", _PAGE_FONT, buffer.getvalue(), count=1, flags=re.S)
    chart.source = data_address(re.sub(r"\n\s*", " ", svg).encode(), "image/svg+xml")


def data_address(content: bytes, kind: str) -> str:
    """An address that holds the file itself."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def dots(axes: Axes, x: Any, y: Any, colour: str, **look: Any) -> None:
    """Points; as a bitmap if there are so many that they would swell the page."""
    many = len(x) > _MOST_VECTOR_POINTS
    usual: dict[str, Any] = {"marker": "o", "markeredgewidth": 0, "alpha": 0.75}
    usual["markersize"] = 2.6 if many else 4.5
    axes.plot(x, y, linestyle="", color=colour, rasterized=many, **usual | look)


def in_units(axis: Axis, measure: Measure, label: str) -> None:
    """Mark an axis in the measure's unit."""
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: short_number(value * measure.factor) + measure.unit)
    )
    axis.set_label_text(label)


def short_number(value: float) -> str:
    """A number in few characters.

    >>> short_number(250_000), short_number(1200), short_number(0.1 + 0.2)
    ('250k', '1,200', '0.3')
    """
    for size, letter in (1e9, "bn"), (1e6, "m"), (1e3, "k"):
        if abs(value) >= max(size, 1e4):
            return f"{value / size:.4g}{letter}"
    return f"{round(value, 12):z,.4g}"


def name_rows(axes: Axes, names: pd.Series, longest: int = 22) -> None:
    """Label rows 0, 1, ... from the top. Plain text is many times quicker to draw than ticks."""
    for row, name in enumerate(names):
        text = re.sub(r"[\x00-\x1f]", " ", str(name))
        text = text if len(text) <= longest else f"{text[: longest - 1]}…"
        where = axes.get_yaxis_transform()
        axes.text(-0.02, row, text, transform=where, ha="right", va="center_baseline", size=8.5)
    axes.set(yticks=[], ylim=(len(names) - 0.4, -0.6))
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")


def room_for(names: pd.Series, longest: int = 22) -> float:
    """The left margin that the names of rows need."""
    return 0.25 + 0.068 * min(int(names.map(str).str.len().max()), longest)
