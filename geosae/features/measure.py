"""Measuring one feature in some zones, whatever kind of file it comes from."""

from collections.abc import Sequence
from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from geosae.errors import InputError
from geosae.features.columns import as_table
from geosae.features.files import family, input_files
from geosae.features.raster.feature import RasterFeature
from geosae.features.raster.overlay import Overlay
from geosae.features.ready import ready_columns
from geosae.features.recipe import Feature
from geosae.features.vector.feature import VectorFeature
from geosae.features.zones import Zones
from geosae.runtime.cache import digest, file_digest
from geosae.runtime.notices import listing, warn

# Raise this whenever the same inputs would give other covariates, so that old ones are not reused.
METHOD_VERSION = 2

_PLACES: dict = {"path": True, "weights": True, "mask": {"path"}}


@dataclass(frozen=True)
class Ground:
    """What features are measured against."""

    zones: Zones
    country: gpd.GeoSeries
    ids: pd.Series | None = None
    people: Overlay | None = None
    interview_months: Sequence[str] = ()


def measure(feature: Feature, ground: Ground) -> pd.DataFrame:
    """The feature's covariates, with a row for each zone and their units in `attrs`."""
    kind, months = family(feature), ground.interview_months
    if kind == "table":
        assert ground.ids is not None
        return as_table(ready_columns(feature, ground.ids), feature.name, feature.title)
    if kind == "raster":
        raster = RasterFeature(feature, ground.people, months)
        refuse(raster.miss(ground.zones))
        table = as_table(raster.columns(ground.zones), feature.name, feature.title)
        _report_blank_layers(raster)
        return table
    vector = VectorFeature(feature, ground.zones, ground.country, months)
    refuse(vector.miss())
    return as_table(vector.columns(), feature.name, feature.title)


def _report_blank_layers(raster: RasterFeature) -> None:
    blank = list(raster.blank.values())
    names = listing((" ".join([x.first.file.name, x.band, x.step]).strip() for x in blank), 3)
    problem = f"{raster.feature.title} has no valid pixel inside the boundaries in {names}."
    if blank and raster.feature.is_series and len(blank) < len(raster.layers):
        warn(f"{problem} The summaries over time rest on the other layers.")
    elif blank:
        raise InputError(f"{problem} Check the file, and nodata, valid_range and mask.")


def refuse(problem: str | None) -> None:
    """Raise the problem, if there is one."""
    if problem:
        raise InputError(problem)


def content_key(feature: Feature, zones: Zones, *others: object) -> str:
    """A key that changes with the settings, the zones and the files' content, not their folder."""
    files = input_files(feature)
    # Dates and labels come from the names of files, or of their folders where names repeat.
    repeats = len({file.name for file in files}) < len(files)
    contents = [(file.parts[-2 if repeats else -1 :], file_digest(file)) for file in files]
    settings = repr(feature.model_dump(exclude=_PLACES, exclude_defaults=True))
    return digest(METHOD_VERSION, settings, bool(feature.weights), contents, zones.key, *others)
