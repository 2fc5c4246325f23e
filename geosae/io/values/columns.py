"""Finding a column, and reading it as numbers, codes or an outcome."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geosae.errors import InputError
from geosae.io.problems import Problems, column_place
from geosae.io.values.answers import Codes, as_yes_no
from geosae.io.values.ids import as_ids, fold
from geosae.io.values.numbers import number_pattern, spell, tidy
from geosae.runtime.notices import counted, listing, suggestion

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def find_column(frame_or_names: pd.DataFrame | Iterable[str], name: str, source: str) -> str:
    """The column that `name` means, whatever its case, accents and spacing.

    >>> find_column([" Région ", "poids"], "region", "survey.csv")
    ' Région '
    """
    names = list(frame_or_names)
    matches = matching_columns(names, name)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{source} has {len(matches)} columns that {name!r} may mean: "
            f"{listing(map(repr, matches))}. Rename them so that they differ."
        )
    raise InputError(f"{source} has no column {name!r}. {suggestion(name, names)}")


def find_columns(names: Iterable[str], wanted: Iterable[str], source: str) -> dict[str, str]:
    """The column that each wanted name means, with every miss in one error."""
    names, found, problems = list(names), {}, Problems()
    for name in wanted:
        with problems.noted():
            found[name] = find_column(names, name, source)
    problems.raise_any()
    return found


def matching_columns(names: Iterable[str], name: str) -> list[str]:
    """The columns nearest to `name`: spelled the same, or else the same when folded."""
    names = list(names)
    # Readers rename a repeated header to "weight (1)" and "weight (2)".
    keys = (str, lambda text: str(text).strip().casefold(), _name_key, _repeated_name_key)
    for key in keys:
        wanted = _name_key(name) if key is _repeated_name_key else key(name)
        if wanted and (matches := [column for column in names if key(column) == wanted]):
            return matches
    return []


def _name_key(name: object) -> str:
    # Signs carry meaning in names such as "age<5" and "poor%".
    return fold(name) + "".join(re.findall(r"[<>=%+#]", str(name)))


def _repeated_name_key(name: object) -> str:
    return _name_key(re.sub(r" \(\d+\)$", "", str(name)))


def examples(values: pd.Series, wrong: pd.Series | np.ndarray) -> str:
    """Count the wrong values and show the first, with rows counted from below the header."""
    rows = np.flatnonzero(np.asarray(wrong))
    shown = [
        f"{'blank' if pd.isna(value) else repr(value)} in row {row + 1}"
        for row, value in zip(rows[:5], values.iloc[rows[:5]].tolist(), strict=True)
    ]
    return f"{counted(len(rows), 'row')}: {', '.join(shown)}{' ...' if len(rows) > 5 else ''}"


def as_codes(values: pd.Series, source: str) -> pd.Series:
    """The values as ids, unless a spreadsheet has rounded them, which merges different ones."""
    codes = as_ids(values)
    if (rounded := codes.str.fullmatch(r"\d(?:[.,]\d{1,5})?E\+[1-9]\d", na=False)).any():
        raise InputError(
            f"{column_place(values, source)} holds ids in scientific notation in "
            f"{examples(values, rounded)}. A spreadsheet has dropped their last digits: use the "
            "original file, or format the column as text before saving."
        )
    return codes


def as_numbers(values: pd.Series, source: str) -> pd.Series:
    """The values as floats, with NaN for blanks. Anything else is refused, by row.

    >>> as_numbers(pd.Series(["1 234,5", "NA"]), "survey.csv").tolist()
    [1234.5, nan]
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if pd.api.types.is_numeric_dtype(values) or pd.api.types.infer_dtype(values) in _NUMBERS:
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        numbers = _parse(values, source)
    if np.isinf(numbers).any():
        raise InputError(
            f"{column_place(values, source)} is infinite in {examples(values, np.isinf(numbers))}. "
            "Correct those cells, or leave them empty."
        )
    return pd.Series(numbers, index=values.index, name=values.name)


def _parse(values: pd.Series, source: str) -> np.ndarray:
    text = pa.array(as_ids(values), pa.large_string())
    spelled = spell(text)
    if spelled.ambiguous:
        value = spelled.text.filter(pc.match_substring_regex(spelled.text, "[.,]"))[0].as_py()
        raise InputError(
            f"{column_place(values, source)} is ambiguous: {value!r} may have a decimal mark or "
            'a thousands separator. Add decimal = "," or decimal = "." beside the path.'
        )
    if spelled.marks:
        numbers = spelled.numbers(max(spelled.marks))
        return np.array(pc.cast(numbers, pa.float64(), safe=False), dtype=float)
    misfits = [
        ~np.asarray(pc.match_substring_regex(tidy(text), number_pattern(mark)).fill_null(True))
        for mark in ".,"
    ]
    wrong = min(misfits, key=np.sum)
    raise InputError(
        f"{column_place(values, source)} must hold numbers, all with one decimal mark, and does "
        f"not in {examples(values, wrong)}. Correct those cells or, if they mean that the value "
        f'is missing, add missing = ["{values[wrong].iloc[0]}"] beside the path.'
    )


def as_outcome(values: pd.Series, source: str, yes: Codes | None = None) -> pd.Series:
    """An outcome as numbers, with yes and no as 1 and 0. `yes` names the codes that mean yes.

    >>> as_outcome(pd.Series(["Oui", "non"]), "survey.csv").tolist()
    [1.0, 0.0]
    >>> as_outcome(pd.Series([1, 2]), "survey.csv", yes=1).tolist()
    [1.0, 0.0]
    """
    answers = as_yes_no(values, source, yes)
    return as_numbers(values, source) if answers is None else answers
