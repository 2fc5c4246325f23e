"""The dates of layers, from the names of files and bands and from NetCDF's time axis."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from geosae.errors import InputError
from geosae.io.values.dates import month_number

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_WORD = r"(?<![^\W\d_])(?P<word>[^\W\d_]{3,10})(?![^\W\d_])"
_SPELLINGS = [
    re.compile(rf"(?<!\d){spelling}(?!\d)")
    for spelling in (
        rf"{_YEAR}(?P<mark>[-_./])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)(?![a-zA-SU-Z])",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_YEAR}(?:[-_.]?(?:doy)?)(?P<ordinal>\d\d\d)(?![a-zA-Z])",
        rf"{_YEAR}[-_./ ][mM]?(?P<month>\d\d?)(?![a-zA-Z])",
        rf"{_YEAR}[mM]?(?P<month>\d\d)",
        rf"{_YEAR}[-_. ]?{_WORD}",
        rf"{_WORD}[-_. ]?{_YEAR}",
        rf"(?P<month>\d\d?)[-_.]{_YEAR}",
        _YEAR,
    )
]
_YEAR_LAST = [
    re.compile(rf"(?<!\d)(?P<{one}>\d\d?)[-_./](?P<{other}>\d\d?)[-_./]{_YEAR}(?!\d)")
    for one, other in (("day", "month"), ("month", "day"))
]
_DIRECTIVES = {"Y": r"\d{4}", "j": r"\d{3}", "b": r"[^\W\d_]{3}", "B": r"[^\W\d_]+", "%": "%"}


class Dated(NamedTuple):
    """A date found in a name, and what is left of the name."""

    day: datetime.date
    rest: str


def dates_in(names: Sequence[str]) -> list[Dated] | None:
    """The date in each name, by the one spelling that tells most of them apart.

    >>> [str(found.day) for found in dates_in(["MOD13.A2019017.v061", "MOD13.A2019033.v061"])]
    ['2019-01-17', '2019-02-02']
    >>> dates_in(["ndvi1", "ndvi2"]) is None
    True
    """
    readings = _readings(_SPELLINGS, names)
    best = max(readings, key=_distinct_days, default=None)
    year_last = _readings(_YEAR_LAST, names)
    if year_last and _distinct_days(year_last[0]) >= _distinct_days(best or []):
        return year_last[0] if year_last[0] == year_last[-1] else None  # 01-02 may be either
    return best


def date_by_pattern(name: str, pattern: str) -> datetime.date:
    """The date that a `strftime` pattern finds anywhere in the name.

    >>> date_by_pattern("rain_05-03-2019_v2.tif", "%d-%m-%Y")
    datetime.date(2019, 3, 5)
    """
    search = re.sub(r"%(.)", lambda code: _DIRECTIVES.get(code[1], r"\d\d?"), re.escape(pattern))
    found = re.search(search, name)
    try:
        return datetime.datetime.strptime(found[0] if found else name, pattern).date()
    except ValueError:
        raise InputError(
            f"{name}: the name holds no date like {pattern!r}. In `dates`, write %Y for the year, "
            "%m for the month, %d for the day and %j for the day of the year."
        ) from None


def axis_dates(values: Sequence[float], units: str, calendar: str) -> list[datetime.date]:
    """The days of a CF time axis.

    >>> axis_dates([0.5, 13.5], "months since 1960-01-01", "360_day")
    [datetime.date(1960, 1, 1), datetime.date(1961, 2, 1)]
    """
    import cftime

    if whole := re.match(r"(month|year)s? since (\d+)(?:-(\d+))?", units):
        origin = int(whole[2]) * 12 + int(whole[3] or 1) - 1
        months = [origin + int(value // 1) * (12 if whole[1] == "year" else 1) for value in values]
        return [datetime.date(month // 12, month % 12 + 1, 1) for month in months]
    moments = cftime.num2date(list(values), units, "360_day" if calendar == "360" else calendar)
    # A model's calendar may have a 30 February.
    firsts = (pd.Timestamp(moment.year, moment.month, 1) for moment in moments)
    return [
        first.date().replace(day=min(moment.day, first.days_in_month))
        for first, moment in zip(firsts, moments, strict=True)
    ]


def _readings(spellings: list[re.Pattern[str]], names: Sequence[str]) -> list[list[Dated]]:
    readings = ([_read(spelling, name) for name in names] for spelling in spellings)
    return [list(filter(None, reading)) for reading in readings if all(reading)]


def _distinct_days(reading: list[Dated]) -> int:
    return len({day for day, _ in reading})


def _read(spelling: re.Pattern[str], name: str) -> Dated | None:
    for found in spelling.finditer(name):
        parts = found.groupdict()
        month = month_number(parts["word"]) if "word" in parts else int(parts.get("month", 1))
        try:
            day = datetime.date(int(parts["year"]), month or 0, int(parts.get("day", 1)))
        except ValueError:
            continue
        later = day + datetime.timedelta(int(parts.get("ordinal", 1)) - 1)
        if later.year == day.year:
            return Dated(later, (name[: found.start()] + name[found.end() :]).strip("-_. "))
    return None
