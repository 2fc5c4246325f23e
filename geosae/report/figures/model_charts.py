"""The report's charts of the model itself."""

import pandas as pd
from matplotlib.ticker import FuncFormatter, PercentFormatter

from geosae.evaluate.diagnostics.checks import Diagnostics
from geosae.report.figures.colours import ACCENT, MUTED
from geosae.report.figures.drawing import (
    WIDTH,
    Chart,
    dots,
    drawn,
    name_rows,
    room_for,
    short_number,
)

_MOST_BARS, _MOST_CURVES, _LONGEST_NAME = 12, 6, 30


def model_charts(diagnostics: Diagnostics) -> dict[str, list[Chart]]:
    """By the name of the check that they go with; also "importance" and "partial_dependence"."""
    tables, charts = diagnostics.tables, {}
    if "quantiles" in tables:
        for name, points in tables["quantiles"].groupby("of"):
            charts[str(name)] = [_quantiles(points)]
    if "shrinkage" in tables.get("areas", ()):
        charts["shrinkage"] = [_shrinkage(tables["areas"].query("n > 0"))]
    if "balance" in tables:
        caption = "How far unsampled areas lie from sampled ones, in the main covariates."
        rows = tables["balance"].set_index("covariate")["difference_sd"]
        charts["balance"] = [_bars(rows, caption, "Difference in standard deviations")]
    if len(tables.get("importance", ())):
        caption = "The covariates that move the predictions most. This is association, not cause."
        rows = tables["importance"].set_index("covariate")["importance"]
        charts["importance"] = [_bars(rows, caption, "Share of importance", percent=True)]
    if len(tables.get("partial_dependence", ())):
        curves = list(tables["partial_dependence"].groupby("covariate", sort=False))[:_MOST_CURVES]
        heights = pd.concat(rows["prediction"] for _, rows in curves)
        charts["partial_dependence"] = [_curve(str(name), rows, heights) for name, rows in curves]
    return charts


def _quantiles(points: pd.DataFrame) -> Chart:
    chart = Chart("Normal quantile plot. Normal values would follow the line.")
    with drawn(chart, (WIDTH, 2.6)) as axes:
        axes.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
        dots(axes, points["normal"], points["observed"], ACCENT, markersize=3.5)
        axes.set(xlabel="Normal quantile", ylabel="Standardised quantile")
    return chart


def _shrinkage(rows: pd.DataFrame) -> Chart:
    chart = Chart("Each point is a sampled area.")
    with drawn(chart, (WIDTH, 2.6)) as axes:
        dots(axes, rows["n"], rows["shrinkage"], ACCENT)
        axes.set(xlabel="Survey rows in the area", ylabel="Weight of its own sample")
        axes.set_ylim(-0.03, 1.03)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return chart


def _bars(values: pd.Series, caption: str, label: str, percent: bool = False) -> Chart:
    chart, values = Chart(caption), values.head(_MOST_BARS)
    names = values.index.to_series()
    with drawn(chart, (WIDTH, 0.75 + 0.22 * len(values)), room_for(names, _LONGEST_NAME)) as axes:
        axes.barh(range(len(values)), values, height=0.62, color=ACCENT)
        axes.axvline(0, color=MUTED, linewidth=0.6)
        name_rows(axes, names, _LONGEST_NAME)
        axes.set_xlabel(label)
        if percent:
            axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return chart


def _curve(covariate: str, rows: pd.DataFrame, heights: pd.Series) -> Chart:
    chart = Chart(covariate)
    with drawn(chart, (3.0, 2.1), left=0.6) as axes:
        # One scale for all curves, so that a weak covariate looks weak.
        axes.update_datalim([(0, heights.min()), (0, heights.max())], updatex=False)
        axes.plot(rows["value"], rows["prediction"], color=ACCENT, linewidth=1.6)
        axes.locator_params(nbins=4)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
    return chart
