"""What is wanted of a catalog entry, checked and given a route before anything is fetched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from geosae.errors import InputError, SourceError
from geosae.runtime.notices import listing, suggestion, warn
from geosae.sources.catalog.files import load_catalog
from geosae.sources.catalog.routes import Band, Route
from geosae.sources.catalog.schema import Entry
from geosae.sources.periods import Period, layers_in


@dataclass(frozen=True)
class Order:
    """An entry with the route, bands, dates and options to fetch."""

    name: str
    entry: Entry
    route_name: str
    route: Any
    bands: tuple[str, ...]
    periods: tuple[Period | None, ...]
    """One for each layer of a raster, one in all for events, and None for undated data."""
    options: Mapping[str, Any]

    @property
    def reduced_on_server(self) -> bool:
        """Whether the route gives a value for each subarea, and no pixels."""
        return bool(getattr(self.route, "reduce", False))

    def storage(self) -> dict[str, Band]:
        """How the route stores each band that is wanted."""
        return {band: self.route.band(band) for band in self.bands}

    def describe(self, period: Period | None) -> str:
        """A layer's name in messages."""
        return str(period or self.route.version)

    def provenance(self, fetched: str) -> dict[str, Any]:
        """What a run records of data that were fetched at this time."""
        dated = [period for period in self.periods if period]
        return credits_of(self.name, self.entry) | {
            "route": self.route_name,
            "version": self.route.version,
            "period": str(Period.spanning(dated)) if dated else self.entry.as_of,
            "date": fetched[:10],
            "licence": self.route.licence or self.entry.licence,
        }

    def report_gaps(self, missing: Sequence[Period | None]) -> None:
        """Stop for layers that the provider lacks, unless such gaps are known and some are left."""
        if not missing:
            return
        what = f"{self.name} has no data here for {listing(map(self.describe, missing))}"
        if self.entry.gaps and len(missing) < len(self.periods):
            warn(f"{what}. Its covariates summarise the other dates.")
        else:
            raise SourceError(f"{what}. Check the boundaries' place, or ask for other dates.")


def place_order(
    name: str,
    spans: Sequence[Period] = (),
    *,
    route: str | None = None,
    bands: Sequence[str] | None = None,
    options: Mapping[str, Any] | None = None,
    km2: float = 0,
) -> Order:
    """The order for the days in `spans`, by `route` or else by the first route that has them."""
    entry = load_catalog().entry(name)
    if not entry.routes:
        raise InputError(f"{name} cannot be downloaded. Give your file as `path`. {entry.notes}")
    if route is not None and route not in entry.routes:
        raise InputError(f"{name} has no route {route!r}. {suggestion(route, entry.routes)}")
    periods = _periods(name, entry, spans)
    candidates = {route: entry.routes[route]} if route else entry.routes
    able = {key: one for key, one in candidates.items() if _covers(one, periods)}
    if not able:
        ranges = (f"{date_range(entry, one)} (route {key})" for key, one in entry.routes.items())
        raise InputError(
            f"{name} is not available for {Period.spanning(spans)}"
            f"{f' by the route {route}' if route else ''}. It covers {', '.join(ranges)}. "
            "Choose `year`, or `start` and `end`, within that."
        )
    fitting = (key for key, one in able.items() if km2 <= (getattr(one, "max_km2", None) or km2))
    chosen = next(fitting, next(iter(able)))
    wanted = _bands(name, entry, bands)
    return Order(name, entry, chosen, able[chosen], wanted, periods, _options(name, entry, options))


def credits_of(name: str, entry: Entry) -> dict[str, Any]:
    """Whose data an entry is, and on what terms."""
    return {
        "catalog": name,
        **entry.model_dump(include={"title", "provider", "licence", "citation"}),
    }


def whole_years(entry: Entry, route: Route) -> list[int]:
    """The years that a route of a dated entry has from beginning to end."""
    years = range(route.first.year if route.first else 0, _last_day(route).year + 1)
    step = 5 if entry.cadence == "5 years" else 1
    return [y for y in years if y % step == 0 and _covers(route, [Period.year(y)])]


def date_range(entry: Entry, route: Route) -> str:
    """A route's dates in words."""
    if not (entry.cadence and route.first):
        return entry.as_of or "undated"
    shown = "%Y" if "year" in entry.cadence else "%Y-%m"
    return f"{route.first:{shown}} to {f'{route.last:{shown}}' if route.last else 'now'}"


def _last_day(route: Route) -> date:
    return route.last or date.today() - timedelta(days=1)


def _covers(route: Route, periods: Sequence[Period | None]) -> bool:
    first, last = route.first or date.min, _last_day(route)
    return all(first <= period.first and period.last <= last for period in periods if period)


def _periods(name: str, entry: Entry, spans: Sequence[Period]) -> tuple[Period | None, ...]:
    if not entry.cadence:
        if spans and entry.as_of and str(Period.spanning(spans)) != entry.as_of:
            warn(f"{name} has one date only ({entry.as_of}), not {Period.spanning(spans)}.")
        return (None,)
    if not spans:
        raise InputError(f"{name} changes over time. Add `year`, or `start` and `end`.")
    if not entry.is_raster:
        return (Period.spanning(spans),)
    if layers := {layer for span in spans for layer in layers_in(span, entry.cadence)}:
        return tuple(sorted(layers))
    epoch = Period.year(5 * round(spans[0].first.year / 5))
    if any(_covers(route, [epoch]) for route in entry.routes.values()):
        warn(f"{name} exists for every fifth year, so {epoch} stands in for {spans[0]}.")
    return (epoch,)


def _bands(name: str, entry: Entry, bands: Sequence[str] | None) -> tuple[str, ...]:
    for band in bands or ():
        if band not in entry.bands:
            raise InputError(f"{name} has no band {band!r}. {suggestion(band, entry.bands)}")
    return tuple(dict.fromkeys(bands or entry.default_bands or entry.bands))


def _options(name: str, entry: Entry, given: Mapping[str, Any] | None) -> dict[str, Any]:
    for key, value in (given or {}).items():
        if key not in entry.options:
            known = suggestion(key, entry.options) if entry.options else "It has none."
            raise InputError(f"{name} has no option {key!r}. {known}")
        numeric = isinstance(entry.options[key].default, int | float)
        if numeric and (isinstance(value, bool) or not isinstance(value, int | float)):
            raise InputError(f"{name}: the option {key} is {value!r}. Give a number.")
    options = {key: option.default for key, option in entry.options.items()} | dict(given or {})
    for key, value in options.items():
        if value is None:
            raise InputError(
                f"{name} needs options = {{ {key} = ... }}: {entry.options[key].about}"
            )
    return options
