"""The stretches of time that a feature is measured over."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geosae.errors import InputError
from geosae.features.recipe import Feature
from geosae.io.rasters.layers import slug


class Period(NamedTuple):
    """The days from `first` to `last`, in some calendar months or all. None is an open end."""

    label: str
    first: datetime.date | None
    last: datetime.date | None
    months: Sequence[int] = ()
    interview: str = ""

    def holds(self, days: pd.DatetimeIndex) -> NDArray[np.bool_]:
        """Which of the days lie in the period."""
        inside = days.month.isin(self.months) if self.months else np.ones(len(days), bool)
        if self.first:
            inside = inside & (days >= pd.Timestamp(self.first))
        if self.last:
            inside = inside & (days <= pd.Timestamp(self.last))
        return inside

    @property
    def is_open(self) -> bool:
        """Whether it is all of time."""
        return not (self.first or self.last or self.months)

    def __str__(self) -> str:
        span = f"{self.first or 'the first date'} to {self.last or 'the last date'}"
        return f"{span} ({self.label})" if self.label else span


def periods_of(feature: Feature, interview_months: Sequence[str] = ()) -> list[Period]:
    """The whole span, then seasons, windows, lags and the months before each interview."""
    first, last = feature.start, feature.end
    if feature.year and not (first or last):
        first, last = datetime.date(feature.year, 1, 1), datetime.date(feature.year, 12, 31)
    periods = [Period("", first, last)]
    periods += [
        Period(slug(n), first, last, months) for n, months in (feature.seasons or {}).items()
    ]
    periods += [Period(slug(name), *span) for name, span in (feature.windows or {}).items()]
    for lag in feature.lags or ():
        if not (first and last):
            raise InputError(
                f"{feature.title}: `lags` move a period back in time. Give its `start` and `end`."
            )
        periods.append(Period(f"lag{lag}", _earlier(first, lag), _earlier(last + _DAY, lag) - _DAY))
    for count in feature.before_interview or ():
        for month in interview_months:
            begins = datetime.date.fromisoformat(f"{month}-01")
            periods.append(
                Period(f"before{count}", _earlier(begins, count), begins - _DAY, (), month)
            )
    return periods


_DAY = datetime.timedelta(days=1)


def _earlier(day: datetime.date, months: int) -> datetime.date:
    return (pd.Timestamp(day) - pd.DateOffset(months=months)).date()
