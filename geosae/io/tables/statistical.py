"""Stata, SPSS and SAS files, with their value labels."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

from geosae.io.text import guess_code_page, is_utf8
from geosae.io.values.labels import attach_labels

Chooser = Callable[[list[str]], list[str]]

_LATIN = "ISO-8859-1"
_UNICODE_RELEASE = re.compile(rb"<release>(11[89]|12)")


def read_stata(path: Path, source: str, encoding: str | None, choose: Chooser) -> pd.DataFrame:
    """A .dta file. All of Stata's missing values, .a to .z too, become NaN."""
    # Latin-1 keeps every byte, so that text of any encoding can be put right afterwards.
    _, about = _read(pyreadstat.read_dta, path, metadataonly=True, encoding=_LATIN)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)
        # pandas is many times faster than ReadStat on the thousands of columns of a DHS file.
        frame = pd.read_stata(file, convert_categoricals=False)
        file.seek(0)
        if _UNICODE_RELEASE.search(file.read(50)):
            encoding = "cp1252"  # for stray text that is not UTF-8
    labels = dict(zip(frame, map(about.variable_value_labels.get, about.column_names), strict=True))
    frame = frame[choose(list(frame))]
    return _decoded(frame, {name: labels[name] or {} for name in frame}, source, encoding)


def read_spss_or_sas(
    path: Path, source: str, encoding: str | None, choose: Chooser
) -> pd.DataFrame:
    """A .sav, .por, .sas7bdat or .xpt file. Codes declared as missing become NaN."""
    readers: dict[str, Callable[..., Any]] = {
        ".por": pyreadstat.read_por,
        ".sas7bdat": pyreadstat.read_sas7bdat,
        ".xpt": pyreadstat.read_xport,
    }
    reader = readers.get(path.suffix.lower(), pyreadstat.read_sav)
    options = {"encoding": encoding} if encoding and reader is not pyreadstat.read_por else {}
    _, about = _read(reader, path, metadataonly=True, **options)
    wanted = choose(about.column_names)
    frame, about = _read(reader, path, usecols=wanted, dates_as_pandas_datetime=True, **options)
    attach_labels(frame, {n: _by_code(codes) for n, codes in about.variable_value_labels.items()})
    return frame


def _read(reader: Callable[..., Any], path: Path, **options: Any) -> tuple[pd.DataFrame, Any]:
    # ReadStat cannot open every path with accents on Windows.
    with path.open("rb") as file:
        return reader(file, **options)


def _by_code(labels: dict[Any, str]) -> dict[str, str]:
    return {str(code).strip().removesuffix(".0"): text for code, text in labels.items()}


def _decoded(
    frame: pd.DataFrame, labels: dict[str, dict[Any, str]], source: str, encoding: str | None
) -> pd.DataFrame:
    """Before version 14, Stata did not record its encoding; programs wrote what they liked."""
    columns = [name for name, kind in frame.dtypes.items() if pd.api.types.is_string_dtype(kind)]
    texts = {text for codes in labels.values() for text in codes.values()}
    texts.update(text for name in columns for text in frame[name].dropna().unique())
    raw = {text: text.encode(_LATIN) for text in texts if "\x7f" < max(text, default="") <= "\xff"}
    legacy = b" ".join(data for data in raw.values() if not is_utf8(data))
    if encoding is None and legacy:
        encoding = guess_code_page(legacy, source)
    right = {
        text: data.decode("utf-8" if is_utf8(data) else encoding or "cp1252", errors="replace")
        for text, data in raw.items()
    }
    for name in columns if any(text != meant for text, meant in right.items()) else ():
        frame[name] = frame[name].map(right).fillna(frame[name])
    labels = {n: {c: right.get(t, t) for c, t in codes.items()} for n, codes in labels.items()}
    attach_labels(frame, {name: _by_code(codes) for name, codes in labels.items()})
    return frame
