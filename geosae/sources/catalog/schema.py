"""What a catalog file may hold. docs/sources.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from geosae.runtime.settings import Settings
from geosae.sources.catalog.routes import (
    BoundariesRoute,
    EarthEngineRoute,
    FileRoute,
    OsmRoute,
    Route,
    StacRoute,
    TableRoute,
    UrlRoute,
)
from geosae.sources.catalog.templates import PLACEHOLDERS, TILE_PLACEHOLDERS, placeholders

Name = Annotated[str, StringConstraints(pattern=r"^[a-z][a-z0-9-]*$")]
TagKey = Annotated[str, StringConstraints(pattern=r"^[a-z][a-z_]*$")]
TagValue = Annotated[str, StringConstraints(pattern=r"^[\w:;. -]+$")]
Cadence = Literal["day", "16 days", "month", "year", "5 years"]
RASTER_KINDS = ("continuous", "count", "categorical")


class Option(Settings):
    """A key of a feature's `options`. Without a default it is required."""

    about: str
    default: bool | int | float | str | None = None


class Precision(Settings):
    """The column that tells how well events are located, and its codes for a wide region."""

    column: str
    vague: list[int]


class Entry(Settings):
    """A data set."""

    title: str
    provider: str
    licence: str
    citation: str
    kind: Literal["continuous", "count", "categorical", "points", "lines", "polygons", "boundaries"]
    routes: dict[Name, Route] = Field(default_factory=dict)
    """In order of preference. With none, the user brings the file."""
    unit: str = ""
    resolution_m: float | None = None
    cadence: Cadence | None = None
    """None for a data set that has one date only: a feature's year is then ignored."""
    as_of: str | None = None
    gaps: bool = False
    """Whether the provider lacks some dates. They then bring a warning, and not an error."""
    reach_km: float = Field(default=0, ge=0)
    """How far beyond the subareas to look, for a distance."""
    bands: list[str] = Field(default=["value"], min_length=1)
    default_bands: list[str] | None = None
    units: dict[str, str] = Field(default_factory=dict)
    classes: dict[str, list[int]] = Field(default_factory=dict)
    tags: dict[TagKey, Literal[True] | list[TagValue]] = Field(default_factory=dict)
    precision: Precision | None = None
    options: dict[str, Option] = Field(default_factory=dict)
    defaults: dict[str, Any] = Field(default_factory=dict)
    """Keys of a feature, which the user's own replace."""
    trial: dict[str, Any] = Field(default_factory=dict)
    """`lon`, `lat` and options for `--verify`."""
    notes: str = ""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        named = [*(self.default_bands or ()), *self.units]
        named += [band for route in self.routes.values() for band in route.bands]
        if unknown := [band for band in named if band not in self.bands]:
            raise ValueError(f"the band {unknown[0]!r} is not among `bands`. Add it there.")
        for name, route in self.routes.items():
            if problem := self._problem_of(route):
                raise ValueError(f"the route {name!r} {problem}")
        return self

    def _problem_of(self, route: Route) -> str | None:
        if self.cadence and not route.first:
            return "needs `first`, the date on which its data begin."
        gridded = isinstance(route, TableRoute) and route.zoom is not None
        gives_raster = gridded or isinstance(route, UrlRoute | StacRoute | EarthEngineRoute)
        if gives_raster != (self.kind in RASTER_KINDS):
            return f"is of the type {route.type!r}, which cannot give {self.kind} data."
        if isinstance(route, BoundariesRoute) != (self.kind == "boundaries"):
            return f"is of the type {route.type!r}, which cannot give {self.kind} data."
        if isinstance(route, OsmRoute) and not self.tags:
            return "needs the entry's `tags`."
        if isinstance(route, UrlRoute) and route.overview and self.kind != "continuous":
            return "reads an overview, which would falsify counts and classes. Remove `overview`."
        if isinstance(route, EarthEngineRoute) and route.reduce and self.kind == "count":
            return "would average counts on the server. Remove `reduce`."
        if any(band.above and band.above not in self.options for band in route.bands.values()):
            return "has a band whose `above` names none of the entry's `options`."
        computed = any(band.above or band.composite for band in route.bands.values())
        if computed and not isinstance(route, EarthEngineRoute):
            return "has a band with `above` or `composite`, which only Earth Engine computes."
        if isinstance(route, FileRoute):
            known = {*PLACEHOLDERS, *self.options, *(n for v in route.by_year.values() for n in v)}
            known |= TILE_PLACEHOLDERS if route.tile_degrees else set()
            known -= set() if route.index else {"tile"}
            if unknown := sorted(placeholders(route.url) - known):
                return f"has {{{unknown[0]}}} in its url. Use one of {', '.join(sorted(known))}."
        return None

    @property
    def is_raster(self) -> bool:
        """Whether it comes as pixels."""
        return self.kind in RASTER_KINDS

    def unit_of(self, band: str) -> str:
        """The unit of a band's values once they are scaled."""
        return self.units.get(band, self.unit)


class Preset(Settings):
    """A set of features under one name."""

    title: str
    features: list[dict[str, Any]] = Field(min_length=1)


class CatalogFile(Settings):
    """One file of the catalog."""

    format_version: Literal[1] = 1
    sources: dict[Name, Entry] = Field(default_factory=dict)
    presets: dict[Name, Preset] = Field(default_factory=dict)
