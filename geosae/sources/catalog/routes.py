"""The ways in which a catalog entry can be reached. docs/sources.md explains each key."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StringConstraints

from geosae.runtime.settings import Settings

Years = Annotated[str, StringConstraints(pattern=r"^\d{4}(-\d{4})?$")]
Address = Annotated[str, StringConstraints(pattern=r"^(https?://|\{tile\})")]
Composite = Literal["mosaic", "mean", "sum", "mode"]


class Band(Settings):
    """One band as a route stores it. `nodata` and `valid_range` apply to the stored values."""

    source: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None
    valid_range: tuple[float, float] | None = None
    decode: Literal["signed_square"] | None = None
    composite: Composite | None = None
    above: str | None = None
    """The option that holds a threshold. Each image then gives its excess over it."""


class Quality(Settings):
    """Keeps the pixels whose value in another band lies from `min` to `max`."""

    band: str
    min: float = float("-inf")
    max: float = float("inf")


class Index(Settings):
    """A published list of a data set's files, from which `{tile}` is taken."""

    type: Literal["shapes", "quadkeys", "s3", "ckan"]
    url: Address
    column: str | None = None
    match: str = "(.*)"
    """A regular expression that wanted names match. Its first group is the tile."""
    last_only: bool = False
    """The matches are versions of one file, of which the last in alphabetical order counts."""


def _source_alone(value: Any) -> Any:
    return {"source": value} if isinstance(value, str) else value


class BaseRoute(Settings):
    """One way to get an entry's data."""

    version: str
    first: datetime.date | None = None
    last: datetime.date | None = None
    licence: str | None = None
    bands: dict[str, Annotated[Band, BeforeValidator(_source_alone)]] = Field(default_factory=dict)
    every_band: Band = Band()
    """How the bands that `bands` leaves out are stored."""
    quality: Quality | None = None
    by_year: dict[Years, dict[str, str]] = Field(default_factory=dict)
    caution: str | None = None
    """A warning for everyone who uses the route."""
    confirmed: Literal["provider", "others", "no"] = "no"
    """Whose documents or code the route was checked against."""
    evidence: str = ""

    def band(self, name: str) -> Band:
        """How the band is stored; unless stated, plainly and under its own name."""
        band = self.bands.get(name, self.every_band)
        return band if band.source else band.model_copy(update={"source": name})

    def values_for(self, year: int) -> dict[str, str]:
        """The values of `by_year` that hold in `year`."""
        spans = self.by_year.items()
        return next((values for span, values in spans if span[:4] <= str(year) <= span[-4:]), {})

    @property
    def account(self) -> str | None:
        """The account that the route needs, in words."""
        return None


class FileRoute(BaseRoute):
    """Files at addresses made from a template."""

    url: Address
    tile_degrees: int | None = Field(default=None, gt=0)
    tile_origin: tuple[float, float] = (-180, 90)
    """The north-west corner of the tile in row 1 and column 1."""
    index: Index | None = None
    credentials: dict[str, str] = Field(default_factory=dict)
    """Query parameters, each with the environment variable that holds its value."""

    @property
    def account(self) -> str | None:
        """The environment variables that must be set."""
        return ", ".join(self.credentials.values()) or None


class UrlRoute(FileRoute):
    """GeoTIFF or NetCDF rasters, which may be zipped."""

    type: Literal["url"]
    whole: bool = False
    """Download whole files without asking for a window first."""
    crs: str | None = None
    overview: int | None = Field(default=None, ge=2)
    """Read the files' own overview with pixels this many times as wide."""


class TableRoute(FileRoute):
    """Tables of points, or GeoJSON lines of footprints, which become points with an area."""

    type: Literal["table"]
    format: Literal["csv", "footprints"] = "csv"
    header: list[str] | None = None
    """The column names, for files that may come without them."""
    lon: str = "longitude"
    lat: str = "latitude"
    date: str | None = None
    numbers: list[str] = Field(default_factory=list)
    texts: list[str] = Field(default_factory=list)
    zoom: int | None = None
    """The points are centres of web map tiles at this zoom, and become a raster."""


class StacRoute(BaseRoute):
    """The assets of a STAC collection."""

    type: Literal["stac"]
    url: Address
    collection: str
    ids: str = "(.*)"
    """A regular expression for the items' ids. Of ids with the same first group, the last wins."""
    sign: Address | None = None
    """The token service for assets in Azure storage."""


class EarthEngineRoute(BaseRoute):
    """An image or an image collection in Earth Engine."""

    type: Literal["earthengine"]
    asset: str
    single_image: bool = False
    composite: Composite = "mosaic"
    images: int | Literal["daily"] | None = None
    """How many images make a whole layer. A sum of fewer would be too low."""
    crs: str | None = None
    """The definition of a CRS for which Earth Engine has a code of its own."""
    reduce: bool = False
    """Compute each subarea's means on the server, for layers too fine to download."""

    @property
    def account(self) -> str:
        """Earth Engine needs a registered project."""
        return "Earth Engine"


class AcledRoute(BaseRoute):
    """ACLED's API."""

    type: Literal["acled"]
    url: Address

    @property
    def account(self) -> str:
        """The environment variables that must be set."""
        return "ACLED_USERNAME, ACLED_PASSWORD"


class OsmRoute(BaseRoute):
    """OpenStreetMap, from an Overpass server or from Geofabrik's extracts."""

    type: Literal["overpass", "extract"]
    url: Address
    max_km2: float | None = None
    """The largest extent for which the route is chosen by default."""


class BoundariesRoute(BaseRoute):
    """The geoBoundaries API, or Natural Earth's file of countries."""

    type: Literal["geoboundaries", "naturalearth"]
    url: Address


Route = Annotated[
    UrlRoute | TableRoute | StacRoute | EarthEngineRoute | AcledRoute | OsmRoute | BoundariesRoute,
    Field(discriminator="type"),
]
