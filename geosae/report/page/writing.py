"""report.html: one file that needs no network, and holds no row of the survey."""

import datetime
import re
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from markupsafe import Markup

import geosae
from geosae.evaluate.measures import Measure
from geosae.evaluate.ranking import overall
from geosae.report.figures.charts import check_charts, ranked_charts
from geosae.report.figures.colours import GRADE_COLOURS
from geosae.report.figures.model_charts import model_charts
from geosae.report.figures.thumbnails import thumbnails
from geosae.report.files import provenance
from geosae.report.page.data import page_data
from geosae.report.page.methods import DESCRIPTIONS
from geosae.report.run import Run
from geosae.report.summary import findings, overall_interval
from geosae.report.templating import render
from geosae.runtime.notices import counted


@dataclass(frozen=True)
class _Tile:
    figure: str
    label: str
    detail: str = ""


def write_report(run: Run, path: Path) -> None:
    """Write the page."""
    diagnostics, record = run.diagnostics, run.record
    page = render(
        "report.html",
        run=run,
        diagnostics=diagnostics,
        area_count=counted(len(run.labels), "area"),
        today=datetime.date.today().isoformat(),
        indicators=[_indicator(run, measure) for measure in run.shown_order],
        model_charts=model_charts(diagnostics),
        thumbnails=thumbnails(run),
        households=record.get("households") or {"used": int(run.rows(run.headline)["n"].sum())},
        description=DESCRIPTIONS.get(run.method, ""),
        parameters=list(provenance.setting_rows(diagnostics.model["parameters"])),
        settings=list(provenance.setting_rows(record.get("settings", {}))),
        sources=provenance.source_table(run),
        covariates=provenance.covariate_table(run),
        inputs=provenance.input_table(run),
        versions={"geosae": geosae.__version__} | record.get("versions", {}),
        shareable=provenance.shareable,
        grade_colours=GRADE_COLOURS,
        data=page_data(run),
        leaflet=_leaflet() if run.areas is not None else None,
    )
    path.write_text(page, encoding="utf-8", newline="\n")


def _indicator(run: Run, measure: Measure) -> dict[str, Any]:
    return {
        "measure": measure,
        "tiles": _tiles(run, measure),
        "findings": findings(run, measure),
        "checks": [check for check in run.diagnostics.checks if check.indicator == measure.name],
        "charts": check_charts(run, measure),
        "ranked": ranked_charts(run, measure),
        "grades": run.rows(measure.name)["reliability"].value_counts().to_dict(),
    }


def _tiles(run: Run, measure: Measure) -> list[_Tile]:
    rows = run.rows(measure.name)
    estimate, grades = rows["estimate"][rows["population"] > 0], rows["reliability"]
    if measure.additive and run.counts_people and estimate.notna().all():
        interval = overall_interval(run, measure)
        detail = "95% interval {} to {}".format(*map(measure.format, interval)) if interval else ""
        first = _Tile(measure.format(overall(rows)), "overall", detail)
    else:
        first = _Tile(measure.format(estimate.dropna().median()), "in the median area")
    tiles = [
        first,
        _Tile(
            f"{measure.format(estimate.min())} to {measure.format(estimate.max())}",
            "lowest to highest area",
        ),
        _Tile(
            f"{(grades == 'reliable').sum():,} of {len(rows):,}",
            "areas are reliable",
            f"{(grades == 'caution').sum():,} to use with caution, "
            f"{(grades == 'unreliable').sum():,} unreliable",
        ),
    ]
    for check in run.diagnostics.checks:
        multiple = check.statistics.get("sample_multiple")
        if multiple and check.indicator == measure.name:
            detail = "would be needed for this precision without a model"
            tiles.append(_Tile(f"{multiple:.1f} ×", "the survey's sample", detail))
    return tiles


def _leaflet() -> dict[str, Markup]:
    """The library's script and style, without their references to other files."""
    folder = files("xstatic.pkg.leaflet") / "data"
    script, style = ((folder / f"leaflet.{end}").read_text("utf-8") for end in ("js", "css"))
    script = re.sub(r'//# sourceMappingURL=.*| href="https?://[^"]*"', "", script)
    style = re.sub(r"[\w-]+: url\([^)]*\);", "", style)
    return {"script": Markup(script), "style": Markup(style)}
