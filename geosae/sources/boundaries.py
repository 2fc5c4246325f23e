"""Administrative boundaries from geoBoundaries."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyogrio

from geosae.errors import InputError
from geosae.sources.countries import country_code
from geosae.sources.orders import place_order
from geosae.sources.transfer.downloads import read_download
from geosae.sources.transfer.http import RefusedError, exchange, json_with
from geosae.sources.transfer.links import Link
from geosae.sources.transfer.store import Stored, fetched_json

_LEVELS = range(6)


@dataclass(frozen=True)
class Boundaries:
    """A file in the cache, its columns of ids and names, and what a run records of its origin."""

    path: Path
    provenance: dict[str, Any]
    id: str = "shapeID"
    name: str = "shapeName"


def fetch_boundaries(country: str, level: int) -> Boundaries:
    """The areas of a country, given by name or code, at a level from 0 (the country) to 5."""
    if level not in _LEVELS:
        raise InputError(f"[areas] level is {level!r}. Give a number from 0 (the country) to 5.")
    order, code = place_order("geoboundaries"), country_code(country.strip())
    url = f"{order.route.url.rstrip('/')}/{code}/ADM{level}/"
    try:
        about = fetched_json(
            order.name,
            f"{code} level {level}",
            url,
            lambda: exchange(url, json_with("gjDownloadURL")),
        )
    except RefusedError as error:
        if error.status != 404:
            raise
        raise InputError(
            f"geoBoundaries has no level {level} for {code}. Try a lower level, check the "
            "country's code, or give your own boundaries as `path`."
        ) from None
    file = read_download(Link(about["gjDownloadURL"]), _if_readable)
    record = order.provenance(file.fetched) | {"countries": [code]}
    record["version"] = f"{order.route.version} {about.get('boundaryID', '')}".strip()
    record["licence"] = about.get("boundaryLicense") or record["licence"]
    record["period"] = about.get("boundaryYearRepresented")
    return Boundaries(file.path, record)


def _if_readable(file: Stored) -> Stored:
    pyogrio.read_info(file.path, force_feature_count=True)
    return file
