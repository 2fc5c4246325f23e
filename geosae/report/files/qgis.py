"""Styles that QGIS finds inside a GeoPackage, so that it opens as a finished map."""

import pandas as pd
from matplotlib.colors import to_rgb

from geosae.evaluate.measures import Measure
from geosae.report.figures.colours import INK, NO_VALUE, Classes, estimate_classes
from geosae.report.run import Run
from geosae.report.templating import render

GEOMETRY_COLUMN = "geom"


def layer_styles(run: Run, subarea_columns: list[str]) -> pd.DataFrame:
    """The table layer_styles: a style for each layer and indicator, the headline's by default."""
    styles = []
    for measure in run.shown_order:
        name = measure.name
        classes = estimate_classes(run.rows(name)["estimate"], measure)
        columns = {"areas": name}
        if subarea_columns:
            columns["subareas"] = name if name in subarea_columns else f"{name}_area"
        styles += [
            {
                "f_table_catalog": "",
                "f_table_schema": "",
                "f_table_name": layer,
                "f_geometry_column": GEOMETRY_COLUMN,
                "styleName": name,
                "styleQML": _style(layer, column, measure, classes),
                "styleSLD": "",
                "useAsDefault": name == run.headline,
                "description": measure.label,
                "owner": "",
                "ui": "",
                "update_time": pd.Timestamp.now("UTC").floor("s"),  # QGIS finds no style without it
            }
            for layer, column in columns.items()
        ]
    return pd.DataFrame(styles)


def _style(layer: str, column: str, measure: Measure, classes: Classes) -> str:
    field, rules = _quoted(column), []
    lows, highs = [None, *classes.breaks], [*classes.breaks, None]
    for low, high, label, colour in zip(lows, highs, classes.labels, classes.colours, strict=True):
        bounds = (">=", low), ("<", high)
        tests = [f"{field} {sign} {value!r}" for sign, value in bounds if value is not None]
        rules.append((label, " AND ".join(tests) or f"{field} IS NOT NULL", _rgb(colour)))
    return render(
        "style.qml",
        rules=[*rules[::-1], ("No estimate", f"{field} IS NULL", _rgb(NO_VALUE))],
        is_areas=layer == "areas",
        unreliable=f"{_quoted(f'{measure.name}_reliability')} = 'unreliable'",
        ink=_rgb(INK),
    )


def _quoted(column: str) -> str:
    return '"' + column.replace('"', '""') + '"'


def _rgb(colour: str) -> str:
    return ",".join(str(round(255 * channel)) for channel in (*to_rgb(colour), 1))
