"""What NetCDF and GRIB files say of their axes."""

import datetime
from collections.abc import Sequence
from pathlib import Path

import rasterio
from rasterio.errors import RasterioError

from geosae.errors import InputError
from geosae.io.rasters.dates import axis_dates

Tags = dict[str, str]


def band_dates(tags: Tags, band_tags: list[Tags], file: Path) -> Sequence[datetime.date | None]:
    """The date of each band, if there is a time axis."""
    for key in band_tags[0]:
        axis = key.removeprefix("NETCDF_DIM_")
        units = tags.get(f"{axis}#units", "")
        if axis != key and " since " in units:
            values = [float(band[key]) for band in band_tags]
            try:
                return axis_dates(values, units, tags.get(f"{axis}#calendar", "standard").lower())
            except (ValueError, OverflowError) as error:
                raise InputError(
                    f"{file}: its time axis, in {units!r}, cannot be read ({error}). Correct the "
                    "axis, or save the layers as GeoTIFF files with dates in their names."
                ) from error
    if "GRIB_VALID_TIME" in band_tags[0]:
        seconds = [float(band["GRIB_VALID_TIME"].split()[0]) for band in band_tags]
        return axis_dates(seconds, "seconds since 1970-01-01", "standard")
    return [None] * len(band_tags)


def axis_in(tags: Tags, direction: str) -> str | None:
    """The variable whose unit is degrees "east" or "north"."""
    units = (f"degrees_{direction[0]}", f"degree_{direction[0]}")
    keys = (key for key, text in tags.items() if text.lower().startswith(units))
    return next((key.removesuffix("#units") for key in keys if key.endswith("#units")), None)


def runs_sideways(dataset: rasterio.DatasetReader, file: Path) -> bool:
    """Whether latitude is the last axis, as in IMERG, so that GDAL has taken it for x."""
    if dataset.driver != "netCDF":
        return False
    tags = dataset.tags()
    names = [name for name in (axis_in(tags, "north"), "lat", "latitude") if name]
    for name in names:
        try:
            with rasterio.open(f'NETCDF:"{file.absolute()}":{name}') as axis:
                latitudes = axis.read(1)
        except RasterioError:
            continue
        left, bottom, right, top = dataset.bounds
        middle = (float(latitudes.min()) + float(latitudes.max())) / 2
        as_x = abs((left + right) / 2 - middle) + abs(latitudes.size - dataset.width)
        as_y = abs((bottom + top) / 2 - middle) + abs(latitudes.size - dataset.height)
        return len(latitudes) == 1 and as_x < as_y
    return False
