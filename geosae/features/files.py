"""The files behind a feature: what they hold, and all that its covariates depend on."""

from collections.abc import Sequence
from pathlib import Path

from geosae.errors import InputError
from geosae.features.recipe import RASTER_KINDS, Feature, Mask
from geosae.io.files import source_files
from geosae.io.options import TableOptions
from geosae.io.rasters.files import find_files, is_raster
from geosae.io.rasters.headers import read_header
from geosae.runtime.notices import listing

_RASTER_KEYS = (
    *("bands", "scale", "offset", "nodata", "valid_range", "decode", "derive", "tiles", "dates"),
    *("mask", "weights", "pixels", "over_time", "normal"),
)
_VECTOR_KEYS = ("layer", "lon", "lat", "by", "where", "date", "radius", "nearest", "outline")
_TIME_KEYS = ("start", "end", "seasons", "windows", "lags", "before_interview")
_FOREIGN_KEYS = {
    "raster": (*_VECTOR_KEYS, "columns", "id", *TableOptions.model_fields),
    "vector": (*_RASTER_KEYS, "id"),
    "table": (*_RASTER_KEYS, *_VECTOR_KEYS, *_TIME_KEYS, "stats", "classes", "crs"),
}


def family(feature: Feature) -> str:
    """Whether the feature is a "raster", a "vector" or a "table". Refuses the others' keys."""
    if feature.kind == "table":
        found = "table"
    elif not feature.path:
        found = "vector"
    else:
        first = find_files(feature.path)[0]
        if feature.kind and feature.kind not in RASTER_KINDS and is_raster(first):
            raise InputError(
                f'{first} is a raster, but kind = "{feature.kind}". Choose from: '
                f"{listing(RASTER_KINDS)}."
            )
        found = "raster" if feature.kind in RASTER_KINDS or is_raster(first) else "vector"
    refuse_foreign_keys(feature, found)
    return found


def refuse_foreign_keys(feature: Feature, found: str) -> None:
    """Refuse the keys that would do nothing for this family."""
    defaults = Feature.model_fields
    if idle := [k for k in _FOREIGN_KEYS[found] if getattr(feature, k) != defaults[k].default]:
        raise InputError(
            f"{feature.title} is read as a {found} file, for which {listing(idle)} would have no "
            "effect. Remove that, or correct `path` or `kind`."
        )


def input_files(feature: Feature) -> list[Path]:
    """Every file that is read for the feature, with companions such as the sources of a VRT."""
    rasters = [feature.weights] if feature.weights else []
    if isinstance(feature.mask, Mask):
        rasters += feature.mask.path or []
    if family(feature) == "raster":
        own = raster_files(feature.path or [], feature.crs)
    else:
        own = [part for file in find_files(feature.path or []) for part in source_files(file)]
    return list(dict.fromkeys(own + raster_files(rasters)))


def raster_files(paths: Sequence[Path], crs: str | int | None = None) -> list[Path]:
    """The files that these rasters consist of."""
    return [part for file in find_files(paths) for part in read_header(file, crs).files]
