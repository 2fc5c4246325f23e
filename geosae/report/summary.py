"""A result's findings in plain sentences, for the console, a notebook and the report."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosae.evaluate.diagnostics.checks import Check
from geosae.evaluate.measures import Measure
from geosae.evaluate.ranking import overall
from geosae.report.run import Run
from geosae.report.templating import render
from geosae.runtime.notices import counted, listing

_VERY_LIKELY, _POSSIBLE = 0.9, 0.1
_CONSOLE_WIDTH = 96


@dataclass(frozen=True, repr=False)
class Summary:
    """What was found, and what to be careful of. Print it, or show it in a notebook."""

    heading: str
    findings: list[str]
    concerns: list[Check]
    warnings: list[str]

    def __repr__(self) -> str:
        lines = [self.heading, *map(_bullet, self.findings)]
        if self.concerns:
            lines.append("Checks that need attention:")
            lines += [
                _bullet(f"{c.title} ({c.indicator or 'model'}): {c.verdict}") for c in self.concerns
            ]
        if self.warnings:
            lines.append(f"The run gave {counted(len(self.warnings), 'warning')}.")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return render("summary.html", summary=self)


def summarise(run: Run) -> Summary:
    """The headline indicator's findings, and every check that needs attention."""
    measure, diagnostics = run.measures[run.headline], run.diagnostics
    passed = [
        check.verdict
        for check in diagnostics.checks
        if check.name in ("reliability", "precision", "reference")
        and (check.indicator, check.status) == (measure.name, "pass")
    ]
    return Summary(
        heading(run), findings(run, measure) + passed, diagnostics.concerns, run.warnings
    )


def preview(run: Run) -> str:
    """HTML for a notebook: the findings and the first rows. It runs no check, so it is quick."""
    summary = Summary(heading(run), findings(run, run.measures[run.headline]), [], run.warnings)
    rows = run.table[run.table["indicator"] == run.headline]
    return summary._repr_html_() + rows.to_html(index=False, max_rows=10, float_format=_figure)


def heading(run: Run) -> str:
    """One line that says what a result holds."""
    areas = counted(len(run.labels), "area")
    return f"Estimates of {listing(run.measures)} for {areas}, by the method '{run.method}'"


def findings(run: Run, measure: Measure) -> list[str]:
    """What one indicator's estimates say."""
    rows = run.ranked_rows(measure.name)
    known = rows.dropna(subset="rank")
    if known.empty:
        return [f"{measure.label}: no area has an estimate.", _sample(run, rows)]
    sentences = [_level(run, rows, measure)]
    if known["estimate"].map(measure.format).nunique() > 1:
        sentences += [_range(known, measure), _targeting(run, rows, measure)]
    return [sentence for sentence in (*sentences, _sample(run, rows)) if sentence]


def overall_interval(run: Run, measure: Measure) -> tuple[float, float] | None:
    """The 95% interval of the population-weighted mean of the areas."""
    nation = run.added_up(measure, np.zeros(len(run.labels), np.intp)).iloc[0]
    return (nation["lower"], nation["upper"]) if nation["se"] > 0 else None


def share_in_words(share: float) -> str:
    """A share of the areas, for a reader.

    >>> share_in_words(0.2), share_in_words(0.15)
    ('fifth', '15%')
    """
    return {0.1: "tenth", 0.2: "fifth", 0.25: "quarter", 0.5: "half"}.get(share, f"{share:.0%}")


def _level(run: Run, rows: pd.DataFrame, measure: Measure) -> str:
    rows = rows[rows["population"] > 0]
    known = rows.dropna(subset="estimate")
    if not measure.additive or not run.counts_people:
        return f"{measure.label}: {measure.format(known['estimate'].median())} in the median area."
    where = "overall" if len(known) == len(rows) else "in the areas that have an estimate"
    sentence = f"{measure.label}: {measure.format(overall(rows))} {where}"
    if interval := overall_interval(run, measure):
        sentence += " (95% interval {} to {})".format(*map(measure.format, interval))
    if measure.scale == "rate":
        people = float(f"{known['people'].sum():.3g}")
        sentence += f", or about {people:,.0f} of {known['population'].sum():,.0f} people"
    return sentence + "."


def _range(rows: pd.DataFrame, measure: Measure) -> str:
    low, high = (rows.loc[area] for area in (rows["estimate"].idxmin(), rows["estimate"].idxmax()))
    return (
        f"The estimates run from {measure.format(low['estimate'])} in {_named(low)} to "
        f"{measure.format(high['estimate'])} in {_named(high)}."
    )


def _named(row: pd.Series) -> str:
    return f"area {row['name']}" if row["name"].isdigit() else row["name"]


def _targeting(run: Run, rows: pd.DataFrame, measure: Measure) -> str:
    chance = rows["chance_poorest"].round(2)  # as the table shows it
    if chance.count() * run.settings.poorest_share < 1:
        return ""
    group = f"the {measure.extreme} {share_in_words(run.settings.poorest_share)}"
    sure = rows[chance >= _VERY_LIKELY].sort_values("rank")["name"]
    possible = int(chance.between(_POSSIBLE, _VERY_LIKELY, "left").sum())
    sentence = (
        f"Very likely among {group} (a chance of 90% or more): {listing(sure, 6)}."
        if len(sure)
        else f"No area can be placed among {group} with a chance of 90%."
    )
    return (
        f"{sentence} For {counted(possible, 'area')} it is an open question."
        if possible
        else sentence
    )


def _sample(run: Run, rows: pd.DataFrame) -> str:
    sampled, fates = int(rows["in_sample"].sum()), run.record.get("households", {})
    used = counted(int(rows["n"].sum()), "household" if fates else "survey row")
    where = "every area" if sampled == len(rows) else f"{sampled:,} of the {len(rows):,} areas"
    sentence = f"The estimates rest on {used}, with a sample in {where}."
    if unused := sum(count for fate, count in fates.items() if fate.startswith("left out")):
        sentence += f" Another {unused:,} could not be used."
    return sentence


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _bullet(text: str) -> str:
    return textwrap.fill(text, _CONSOLE_WIDTH, initial_indent="  - ", subsequent_indent="    ")
