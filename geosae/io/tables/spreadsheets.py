"""Excel and OpenDocument sheets, as columns of text."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from geosae.errors import InputError
from geosae.io.options import TableOptions
from geosae.io.tables.layout import SAMPLE_ROWS, find_header
from geosae.io.values.columns import matching_columns
from geosae.io.values.numbers import Text, spell
from geosae.runtime.notices import listing, suggestion, warn


def split_sheet(
    path: Path, source: str, options: TableOptions, needed: Sequence[str]
) -> tuple[list[str], list[Text]]:
    """The header and the columns of the named sheet, or of the only one that fits."""
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheet = options.sheet
    name = _only_table(book, source, needed) if sheet is None else _named(book, source, sheet)
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    head = [list(map(_spell, row)) for row in rows[: max(SAMPLE_ROWS, options.header_row or 0)]]
    place = find_header(head, source, options.header_row)
    columns = zip(*rows[place:], strict=True)
    return head[place], [_column(cells[1:], options.decimal) for cells in columns]


def _rows(book: CalamineWorkbook, name: str, most: int) -> list[list[str]]:
    cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=most)
    return [[_spell(cell) for cell in row] for row in cells]


def _column(cells: Sequence[Any], decimal: str | None) -> Text:
    """True numbers take the decimal mark of any that were typed as text among them."""
    typed = spell(pa.array([cell for cell in cells if isinstance(cell, str) and cell], pa.string()))
    if typed.marks == {","} or (typed.ambiguous and decimal == ","):
        cells = [_spell(c).replace(".", ",") if isinstance(c, float) else c for c in cells]
    return pa.array(map(_spell, cells), pa.string())


def _spell(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # With a fourth decimal, 1.234 cannot be taken for a thousand and more.
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _named(book: CalamineWorkbook, source: str, sheet: str | int) -> str:
    names = book.sheet_names
    if matches := matching_columns(names, str(sheet)):
        return matches[0]
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise InputError(f"{source} has no sheet {sheet!r}. {suggestion(str(sheet), names)}")


def _only_table(book: CalamineWorkbook, source: str, needed: Sequence[str]) -> str:
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    heads = {name: _rows(book, name, SAMPLE_ROWS) for name in shown}
    heads = {name: rows for name, rows in heads.items() if any(map(any, rows))}
    if len(heads) <= 1:
        return next(iter(heads), book.sheet_names[0])

    def fit(rows: list[list[str]]) -> tuple[int, bool]:
        header = [cell for cell in rows[find_header(rows, source)] if cell]
        return sum(bool(matching_columns(header, name)) for name in needed), len(header) > 1

    fits = {name: fit(rows) for name, rows in heads.items()}
    best = [name for name in fits if fits[name] == max(fits.values())]
    if len(best) > 1:
        raise InputError(
            f"{source} has several sheets: {listing(map(repr, heads))}. Name one beside the path, "
            f'as in sheet = "{best[0]}".'
        )
    warn(f"{source}: read the sheet {best[0]!r}. To read another, add sheet beside the path.")
    return best[0]
