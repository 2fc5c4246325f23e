"""run.json: everything needed to understand a run, and to repeat it."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import geosae
from geosae.report.run import Run

FORMAT_VERSION = 1


def record_of(run: Run) -> dict[str, Any]:
    """The pipeline's record, with the model and its diagnostics."""
    diagnostics = run.diagnostics
    model = {"method": run.method, **diagnostics.model}
    for name in ("coefficients", "importance"):
        if name in diagnostics.tables:
            model[name] = diagnostics.tables[name]
    return run.record | {
        "warnings": run.warnings,
        "indicators": list(run.measures),
        "model": model,
        "diagnostics": [asdict(check) for check in diagnostics.checks],
    }


def write_record(record: Mapping[str, Any], path: Path) -> None:
    """Write a record, headed by the version of its format."""
    head = {"format_version": FORMAT_VERSION, "versions": {"geosae": geosae.__version__}}
    path.write_text(as_json(head | dict(record)) + "\n", encoding="utf-8", newline="\n")


def as_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null.

    >>> as_json(np.float64("nan"))
    'null'
    """
    return json.dumps(plain(value), indent=2, ensure_ascii=False, allow_nan=False)


def plain(value: Any) -> Any:
    """`value` made of dicts, lists, text, finite numbers and None."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    elif isinstance(value, pd.Series):
        value = value.to_dict()
    elif isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__name__", None) or str(value)
