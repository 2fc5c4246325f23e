"""CSV and its relatives, as columns of text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, zip_longest

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from geosae.errors import InputError
from geosae.io.tables.layout import SAMPLE_ROWS, find_header
from geosae.io.values.numbers import Text
from geosae.runtime.notices import counted, warn

_SEPARATORS = "\t;|,"  # a comma may be a decimal mark, so it loses a tie
_SAMPLE_BYTES = 1 << 20
_BINARY = re.compile(rb"[\x01-\x06](?s:.*)[\x01-\x06]|^%PDF")
_DECLARED = re.compile(rb'"?sep=(.)"?[,;\t]*\n', re.I)


def split_text(
    data: bytes, source: str, separator: str | None = None, header_row: int | None = None
) -> tuple[list[str], list[Text], str]:
    """The header, the columns below it, and the separator, of UTF-8 text."""
    data = data.rstrip(b"\x1a")
    if _BINARY.search(data[:4096]) or re.match(rb"\s*<(!doctype|html|\?xml)", data[:99], re.I):
        raise InputError(f"{source} is not a table of text. Export it again as CSV or Excel.")
    if b"\x00" in data:
        data = data.replace(b"\x00", b"")  # the padding of fixed-width exports
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if declared := _DECLARED.match(data):
        data, separator = data[declared.end() :], separator or declared[1].decode()
    end = data.find(b"\n", _SAMPLE_BYTES)
    sample = (data if end < 0 else data[:end]).decode()
    csv.field_size_limit(2**31 - 1)  # a cell may hold a whole polygon
    separator = separator or _find_separator(sample)
    head = list(islice(_rows(sample, separator), max(SAMPLE_ROWS, header_row or 0)))
    place = find_header([row for _, row in head], source, header_row)
    line, header = head[place]
    body = b"".join(data.split(b"\n", line)[line:])
    # R leaves the column of row names out of the header.
    below = [row for _, row in head[place + 1 :] if row]
    if below and all(len(row) == len(header) + 1 for row in below) and _are_row_names(below, body):
        header = ["", *header]
    columns = _split_quickly(body, separator, len(header)) or _split_slowly(
        body, separator, len(header), line, source
    )
    if b'"' in body:
        _refuse_open_quotes(columns, separator, source)
    return header, columns, separator


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _find_separator(sample: str) -> str:
    def regularity(separator: str) -> float:
        rows = [row for _, row in islice(_rows(sample, separator), SAMPLE_ROWS) if any(row)]
        split = [row for row in rows if len(row) > 1]
        # The header must split too, or this is one column with commas in its numbers.
        if len(split) <= len(rows) / 2 and (not rows or len(rows[-1]) < 2):
            return 0
        if separator == "," and not re.search(r"[^\d\s.+-]", "".join(split[0])):
            return 0
        return len(split) + max(Counter(map(len, split)).values()) / 1000

    best = max(_SEPARATORS, key=regularity)
    if regularity(best):
        return best
    rows = [row for _, row in islice(_rows(sample, " "), SAMPLE_ROWS) if row]
    widths = {len(list(filter(None, row))) for row in rows[1:]}
    return " " if len(widths) == 1 and len(rows) > 2 and widths != {1} else "\t"


def _are_row_names(rows: list[list[str]], body: bytes) -> bool:
    return body[:1] == b'"' and any(row[-1] for row in rows) and rows[0][0] == "1"


def _split_quickly(body: bytes, separator: str, width: int) -> list[Text] | None:
    if separator == " " or f'{separator} "'.encode() in body:
        return None
    names = [str(place) for place in range(width)]
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in body),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except pa.ArrowInvalid:
        return None


def _split_slowly(body: bytes, separator: str, width: int, above: int, source: str) -> list[Text]:
    """For rows of unequal length."""
    parts = [[pa.array([], pa.string())] for _ in range(width)]
    short = []
    rows = _rows(body.decode(), separator)
    while batch := list(islice(rows, 50_000)):
        for line, row in batch:
            if len(row) > width and "".join(row[width:]).strip():
                raise InputError(
                    f"{source}: line {above + line} has {len(row)} cells, and the header has "
                    f"{width}. Put quotes around any cell that holds {separator!r}, or name the "
                    "extra column. If the header was mistaken, add header_row beside the path."
                )
            if 1 < len(row) < width and row[0][:1] != "#":
                short.append(above + line)
        # The first row makes sure that there are as many columns as the header has.
        columns = zip_longest([""] * width, *(row[:width] for _, row in batch))
        for part, cells in zip(parts, columns, strict=True):
            part.append(pa.array(cells[1:], pa.string()))
    if short:
        warn(
            f"{source}: fewer cells than the header in {counted(len(short), 'line')}, from line "
            f"{short[0]}. Their last columns were taken as empty: check that the file is whole."
        )
    return [pa.chunked_array(part) for part in parts]


def _refuse_open_quotes(columns: list[Text], separator: str, source: str) -> None:
    """A quote that is never closed swallows the rows after it."""
    for column in columns if len(columns) > 1 else ():
        for cell in column.filter(pc.match_substring(column, "\n")).to_pylist():
            first, *rest = cell.split("\n")
            whole_rows = sum(line.count(separator) == len(columns) - 1 for line in rest)
            if whole_rows > (len(columns) < 4) and whole_rows >= len(rest) - 1:
                raise InputError(
                    f"{source}: the quote before {first[:40]!r} is not closed, so the rows after "
                    "it would be lost. Close or remove it."
                )
