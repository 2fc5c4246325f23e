"""Where a result came from, as tables fit to pass on: no folder names, and no passwords."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from geosae.report.files.record import plain
from geosae.report.run import Run

_ROOT = r"(?:[A-Za-z]:[\\/]|\\\\|\.\.?[\\/]|/(?=[^/\s]+/))"
# A folder's name may hold spaces, but not the end of a file's name.
_FOLDER = r"""(?:(?!\.\w+ )[^\\/\n'":,])+"""
_FOLDERS = re.compile(rf"""(?<![^\s'"(\[]){_ROOT}(?:{_FOLDER}[\\/])*""")
_SECRETS = re.compile(r"(\w+://)(?:[^/\s@]*@)?([^\s?]*)(?:\?[^\s'\"]*)?")


def shareable(value: Any) -> str:
    r"""A value as text, without the folders of a path or the login and query of an address.

    >>> shareable(r"C:\Users\me\survey.dta"), shareable("https://me:pw@example.org/a.tif?key=1")
    ('survey.dta', 'https://example.org/a.tif')
    """
    value = plain(value)
    if isinstance(value, list):
        return ", ".join(map(shareable, value))
    if isinstance(value, dict):
        return "; ".join(f"{key}: {shareable(item)}" for key, item in value.items())
    if isinstance(value, str):
        return _FOLDERS.sub("", _SECRETS.sub(r"\1\2", value))
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:.5g}"
    return "" if value is None else json.dumps(value)


def covariate_table(run: Run) -> pd.DataFrame:
    """A row per covariate: its feature, source and unit, and what was missing."""
    return _by_name(run.record.get("covariates", {}), "covariate")


def source_table(run: Run) -> pd.DataFrame:
    """A row per data set of the catalog: its version, date, licence and citation."""
    return _by_name(run.record.get("sources", {}), "name")


def input_table(run: Run) -> pd.DataFrame:
    """A row per input file, with its hash."""
    rows = [(shareable(name), shareable(h)) for name, h in run.record.get("inputs", {}).items()]
    return pd.DataFrame(rows, columns=["file", "sha256"])


def setting_rows(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each setting that has a value, under its dotted name.

    >>> list(setting_rows({"model": {"seed": 1, "keep": []}, "features": [{"name": "a", "b": 2}]}))
    [('model.seed', '1'), ('features.a.b', '2')]
    """
    for key, value in plain(settings).items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {item.pop("name", None) or place: item for place, item in enumerate(value, 1)}
        if isinstance(value, dict):
            yield from setting_rows(value, f"{prefix}{key}.")
        elif text := shareable(value):
            yield f"{prefix}{key}", text


def _by_name(entries: Mapping[str, Any], label: str) -> pd.DataFrame:
    rows = [
        {label: name} | {key: shareable(value) for key, value in entry.items()}
        for name, entry in entries.items()
    ]
    table = pd.DataFrame(rows).fillna("")
    return table.loc[:, (table != "").any()]
