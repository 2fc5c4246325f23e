"""Dates in the spellings of English, French, Spanish and Portuguese programs."""

import datetime
import re

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.io.problems import column_place
from geosae.io.values.ids import as_ids, fold
from geosae.io.values.numbers import BLANKS
from geosae.runtime.notices import listing

_MONTHS = (
    "january janvier enero janeiro",
    "february fevrier febrero fevereiro",
    "march mars marzo marco",
    "april avril abril",
    "may mai mayo maio",
    "june juin junio junho",
    "july juillet julio julho",
    "august aout agosto",
    "september septembre septiembre setembro setiembre",
    "october octobre octubre outubro",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro",
)
_FILLERS = re.compile(
    r"de|del|of|le|st|nd|rd|th|er|o|feira|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
    r"|(lun|mar|mercre|jeu|vendre|same)di|dimanche|lunes|martes|miercoles|jueves|viernes"
    r"|sabado|domingo|segunda|terca|quarta|quinta|sexta"
)
_TIME = re.compile(r"(?:T|,?\s+(?:at |à )?|:)\d{1,2}[:h]\d{2}.*$")
_EXCEL_DAYS = range(32874, 55000)  # 1990 to 2050; smaller numbers may be Stata's count of days
_EXCEL_START = datetime.date(1899, 12, 30)


def month_number(word: str) -> int | None:
    """The month that a name or its abbreviation means.

    >>> month_number("févr."), month_number("Dic"), month_number("jui")
    (2, 12, None)
    """
    start = fold(word)
    months = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if len(start) >= 3 and any(name.startswith(start) for name in names.split())
    ]
    return months[0] if len(months) == 1 else None


def as_dates(values: pd.Series, source: str, day_first: bool | None = None) -> pd.Series:
    """The day of each value. A month or a year alone gives its first day.

    The order of day and month comes from `day_first`, or from a value that has only one reading.

    >>> as_dates(pd.Series(["02/03/2019", "25/03/2019"]), "a.csv").dt.month.tolist()
    [3, 3]
    """
    if pd.api.types.is_datetime64_any_dtype(values):
        return values.dt.tz_localize(None).dt.normalize().astype("datetime64[ns]")
    codes, distinct = pd.factorize(as_ids(values).str.replace(_TIME.pattern, "", regex=True))
    texts = {place: text for place, text in enumerate(distinct) if text.lower() not in BLANKS}
    days = np.full(len(distinct) + 1, np.datetime64("NaT"), dtype="datetime64[ns]")
    days[list(texts)] = _read_all(list(texts.values()), column_place(values, source), day_first)
    return pd.Series(days[codes], index=values.index, name=values.name)


def _read_all(texts: list[str], place: str, day_first: bool | None) -> list[datetime.date | None]:
    orders = (True, False) if day_first is None else (day_first,)
    readings = [[_read(text, order) for text in texts] for order in orders]
    whole = [reading for reading in readings if None not in reading]
    if not whole:
        best = min(readings, key=lambda reading: reading.count(None))
        unread = [repr(text) for text, day in zip(texts, best, strict=True) if day is None]
        raise InputError(
            f"{place} has values that are not dates, or that order day and month unlike the rest: "
            f"{listing(unread, most=5)}. Write dates as 2019-03-25."
        )
    for text, one, other in zip(texts, whole[0], whole[-1], strict=True):
        if one != other:
            raise InputError(
                f"{place} has ambiguous dates: {text!r} may be {one} or {other}. Add "
                "day_first = true if the day comes before the month, or else day_first = false."
            )
    return whole[0]


def _read(text: str, day_first: bool) -> datetime.date | None:
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        days = int(text[:5])
        return _EXCEL_START + datetime.timedelta(days) if days in _EXCEL_DAYS else None
    parts = _year_month_day(text, day_first)
    if parts is None or len(parts[0]) not in (2, 4):
        return None
    year, month, day = (int(part) for part in parts)
    if len(parts[0]) == 2:
        year += 2000 if year < 60 else 1900
    try:
        return datetime.date(year, month, day) if 1900 <= year <= 2100 else None
    except ValueError:
        return None


def _year_month_day(text: str, day_first: bool) -> tuple[str, str, str] | None:
    if packed := re.fullmatch(r"(\d{4})(?:m?(\d\d?)|(\d\d)(\d\d))?", text):
        return packed[1], packed[2] or packed[3] or "1", packed[4] or "1"
    numbers = re.findall(r"[0-9]+", text)
    words = [fold(word) for word in re.findall(r"[^\W\d_]+", text)]
    words = [word for word in words if not _FILLERS.fullmatch(word)]
    if words:
        month = month_number(words[0]) if len(words) == 1 else None
        if month is None or len(numbers) not in (1, 2):
            return None
        year, *day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return year, str(month), day[0] if day else "1"
    if len(numbers) == 2 and 4 in map(len, numbers):
        year, month_text = sorted(numbers, key=len, reverse=True)
        return year, month_text, "1"
    if len(numbers) != 3:
        return None
    first, second, third = numbers
    if len(first) == 4:
        return first, second, third
    return (third, second, first) if day_first else (third, first, second)
