"""The dates of a data set's layers."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import NamedTuple

from geosae.sources.catalog.schema import Cadence

_DAY = timedelta(days=1)
# Providers add to their latest months for about this long.
_SETTLES_AFTER = timedelta(days=120)


class Period(NamedTuple):
    """The days from `first` to `last`, both included."""

    first: date
    last: date

    @classmethod
    def year(cls, year: int) -> "Period":
        """A calendar year."""
        return cls(date(year, 1, 1), date(year, 12, 31))

    @classmethod
    def spanning(cls, periods: Iterable["Period"]) -> "Period":
        """From the first day of any to the last."""
        firsts, lasts = zip(*periods, strict=True)
        return cls(min(firsts), max(lasts))

    @property
    def after(self) -> date:
        """The day after the last."""
        return self.last + _DAY

    @property
    def recent(self) -> bool:
        """Whether the provider may still be adding to it."""
        return self.last > date.today() - _SETTLES_AFTER

    def __str__(self) -> str:
        if self == Period.year(self.first.year):
            return str(self.first.year)
        if (self.first.day, self.after) == (1, months_later(self.first, 1)):
            return f"{self.first:%Y-%m}"
        return str(self.first) if self.first == self.last else f"{self.first} to {self.last}"


def months_later(day: date, months: int) -> date:
    """The first day of the month that is `months` after that of `day`.

    >>> months_later(date(2019, 2, 14), -3)
    datetime.date(2018, 11, 1)
    """
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return date(year, month + 1, 1)


def layers_in(span: Period, cadence: Cadence) -> list[Period]:
    """The periods of the layers that share a day with `span`.

    >>> [str(layer) for layer in layers_in(Period(date(2019, 11, 5), date(2020, 1, 1)), "month")]
    ['2019-11', '2019-12', '2020-01']
    """
    years = range(span.first.year, span.last.year + 1)
    layers = (layer for year in years for layer in _layers_of(year, cadence))
    return [layer for layer in layers if layer.first <= span.last and layer.last >= span.first]


def _layers_of(year: int, cadence: Cadence) -> Iterator[Period]:
    whole = Period.year(year)
    if cadence == "month":
        firsts = [months_later(whole.first, month) for month in range(12)]
    elif cadence in ("day", "16 days"):
        # MODIS starts its 16-day steps afresh each January.
        days = range(0, (whole.after - whole.first).days, 1 if cadence == "day" else 16)
        firsts = [whole.first + day * _DAY for day in days]
    else:
        firsts = [whole.first] if cadence == "year" or year % 5 == 0 else []
    for first, following in zip(firsts, [*firsts[1:], whole.after], strict=False):
        yield Period(first, following - _DAY)
