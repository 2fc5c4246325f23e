"""Columns of coordinates, in decimal degrees, degrees and minutes, or a projection's units."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.io.problems import column_place
from geosae.io.values.columns import as_numbers, examples
from geosae.io.values.ids import as_ids, fold
from geosae.io.values.numbers import BLANKS

_AXES = (
    (r"longitude|longitud|longnum|long|lon|lng", r"latitude|latitud|latnum|lat"),
    (r"x|easting", r"y|northing"),
)
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEWOL])?\s*([+\-−])?\s*{_PART}"
    rf"(?:\s*(?:[°º˚:]|DEG|D|\s)\s*(?:{_PART}(?:\s*(?:['′’´`:M]|\s)\s*(?:{_PART}\s*(?:[\"″”]|['′’´]{{2}})?)?)?)?)?"
    r"\s*([NSEWOL])?"
)
# O is ouest or oeste, and L is leste.
_SIGNS = {"lon": {"E": 1, "L": 1, "W": -1, "O": -1}, "lat": {"N": 1, "S": -1}}


def guess_coordinates(names: Iterable[str]) -> list[tuple[str, str]]:
    """The pairs of columns whose names differ only in saying longitude or latitude.

    >>> guess_coordinates(["id", "ea_lat_mod", "ea_lon_mod", "long_term"])
    [('ea_lon_mod', 'ea_lat_mod')]
    """
    names = list(names)
    for east, north in _AXES:
        lons, lats = _by_remainder(names, east), _by_remainder(names, north)
        rests = [rest for rest in lons if rest in lats]
        if rests:
            return [(lons[rest], lats[rest]) for rest in ([""] if "" in rests else rests)]
    return []


def _by_remainder(names: list[str], axis: str) -> dict[str, str]:
    found = {}
    for name in names:
        words = " ".join(map(fold, re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", str(name))))
        pattern = rf"(?:\b|(?<=gps)|(?<=coord))(?:{axis})(?:\b|(?=coord|\d|dd|mod))"
        rest, hits = re.subn(pattern, "", words)
        if hits:
            found[fold(rest)] = name
    return found


def as_coordinates(values: pd.Series, source: str, axis: str) -> pd.Series:
    """The "lon" or "lat" of each row as a float.

    >>> as_coordinates(pd.Series(["9°30'00\\"S", "6.357"]), "a.csv", "lat").tolist()
    [-9.5, 6.357]
    """
    if pd.api.types.is_numeric_dtype(values):
        return as_numbers(values, source)
    codes, distinct = pd.factorize(as_ids(values))
    degrees = np.full(len(distinct) + 1, np.nan)
    unread = np.zeros(len(distinct) + 1, bool)
    for place, text in enumerate(distinct.tolist()):
        if text.lower() not in BLANKS:
            angle = _angle(text, axis, column_place(values, source))
            degrees[place], unread[place] = np.nan if angle is None else angle, angle is None
    if not unread.any():
        return pd.Series(degrees[codes], index=values.index, name=values.name)
    if np.nanmax(np.abs(degrees), initial=0) > 360 or unread.mean() > 0.5:
        try:
            return as_numbers(values, source)
        except InputError:
            pass
    raise InputError(
        f"{column_place(values, source)} does not hold coordinates in "
        f"{examples(values, unread[codes])}. Write them as 6.357 or 6°21'25\"N."
    )


def _angle(text: str, axis: str, place: str) -> float | None:
    if re.fullmatch(r"[+-]?\d*[.,]?\d+[eE][+-]?\d+", text):
        return float(text.replace(",", "."))
    # In 9d30m15s the last letter is seconds, not south.
    text = re.sub(r"(?<=m)\s*([\d.,]+)\s*s", r'\1"', text)
    parts = _ANGLE.fullmatch(text.upper())
    if parts is None:
        return None
    before, sign, *numbers, after = parts.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in numbers)
    side = before or after
    if side and side not in _SIGNS[axis]:
        raise InputError(
            f"{place} holds {text!r}, which is a {'latitude' if axis == 'lon' else 'longitude'}: "
            "longitude and latitude are swapped. Exchange the columns named by lon and lat."
        )
    if minutes >= 60 or seconds > 60 or (before and after) or (numbers[1] and degrees % 1):
        return None
    negative = sign in ("-", "−") or (side and _SIGNS[axis][side] < 0)
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if negative else 1)
