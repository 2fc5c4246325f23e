"""One set of classes and colours, so that the report, the images and QGIS show the same map."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike, NDArray

from geosae.evaluate.measures import Measure
from geosae.runtime.arrays import Floats

# These scales run steadily from light to dark, so they read without colour vision and in grey.
ESTIMATE_SCALE, UNCERTAINTY_SCALE = "YlOrBr", "Purples"
NO_VALUE = "#d9dde1"
INK, MUTED, RULE, ACCENT = "#1d2733", "#5b6775", "#d5dae0", "#0b62a4"
GRADE_COLOURS = {
    "reliable": "#0b62a4",
    "caution": "#e69f00",
    "unreliable": "#8c2d04",
    "unknown": "#8a949f",
}

_CLASSES = 6


@dataclass(frozen=True)
class Classes:
    """Ranges of values, the lowest first. A value on a break belongs to the range above it."""

    breaks: list[float]
    colours: list[str]
    labels: list[str]

    def index(self, values: ArrayLike) -> NDArray[np.intp]:
        """The class of each value; -1 for a missing one."""
        values = np.asarray(values, float)
        return np.where(np.isfinite(values), np.searchsorted(self.breaks, values, "right"), -1)

    def colour(self, values: ArrayLike) -> list[str]:
        """The colour of each value."""
        return np.array([*self.colours, NO_VALUE])[self.index(values)].tolist()


def estimate_classes(values: ArrayLike, measure: Measure) -> Classes:
    """Classes of an indicator, with the poorest the darkest."""
    return classify(values, ESTIMATE_SCALE, measure.factor, measure.unit, measure.poorest == "low")


def chance_classes() -> Classes:
    """Fixed classes of a probability."""
    labels = ["under 10%", "10 to 33%", "33 to 67%", "67 to 90%", "90% or more"]
    colours = [to_hex(colour) for colour in colormaps["Blues"](np.linspace(0.08, 0.88, 5))]
    return Classes([0.1, 0.33, 0.67, 0.9], colours, labels)


def classify(
    values: ArrayLike, scale: str, factor: int = 1, unit: str = "", dark_low: bool = False
) -> Classes:
    """Classes that hold about equally many values, with round breaks.

    >>> classify(np.linspace(0.01, 0.61, 61), "YlOrBr", 100, "%").labels
    ['under 11%', '11 to 21%', '21 to 31%', '31 to 41%', '41 to 51%', '51% or more']
    """
    shown = np.asarray(values, float) * factor
    shown = shown[np.isfinite(shown)]
    breaks, decimals = _round_breaks(shown)
    texts = [f"{value:z,.{decimals}f}" for value in breaks]
    if texts:
        middle = [f"{low} to {high}{unit}" for low, high in pairwise(texts)]
        labels = [f"under {texts[0]}{unit}", *middle, f"{texts[-1]}{unit} or more"]
    else:
        labels = [f"{shown.mean():z,.6g}{unit}" if len(shown) else "any value"]
    # The darkest end is left out, so that borders and hatching show on every class.
    shades = np.linspace(0.08, 0.88, len(labels)) if texts else np.array([0.45])
    colours = [to_hex(colour) for colour in colormaps[scale](shades[::-1] if dark_low else shades)]
    return Classes([float(f"{value / factor:.12g}") for value in breaks], colours, labels)


def _round_breaks(values: Floats) -> tuple[Floats, int]:
    if len(values) == 0 or np.ptp(values) <= 1e-9 * np.abs(values).max():
        return np.array([]), 0
    exact = np.quantile(values, np.arange(1, _CLASSES) / _CLASSES)
    gaps = np.diff(exact)[np.diff(exact) > 1e-6 * np.ptp(values)]
    if len(gaps) == 0:
        exact = np.linspace(values.min(), values.max(), _CLASSES + 1)[1:-1]
        gaps = np.diff(exact)
    decimals = -int(np.floor(np.log10(np.median(gaps) / 2)))
    breaks = np.unique(np.round(exact, decimals))
    return breaks[(breaks > values.min()) & (breaks <= values.max())], max(decimals, 0)
