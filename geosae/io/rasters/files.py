"""Finding the files that a path, a pattern or a folder stands for."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

from geosae.errors import InputError
from geosae.io.archives import is_archive, is_litter, unpack
from geosae.io.files import candidates, on_disk
from geosae.runtime.notices import listing

_RASTER_SUFFIXES = (
    *(".tif", ".tiff", ".gtiff", ".cog", ".vrt", ".nc", ".nc4", ".cdf", ".h5", ".img", ".asc"),
    *(".bil", ".bsq", ".jp2", ".hgt", ".grd", ".rst", ".sdat", ".grib", ".grib2", ".grb", ".grb2"),
)
_COMPANIONS = (
    *(".xml", ".ovr", ".msk", ".tfw", ".prj", ".hdr", ".qml", ".lock"),
    *(".dbf", ".shx", ".cpg", ".qix", ".sbn", ".sbx", ".qmd"),
)


def natural_key(name: object) -> list[str | int]:
    """Orders text as people count.

    >>> sorted(["ndvi10", "ndvi2"], key=natural_key)
    ['ndvi2', 'ndvi10']
    """
    parts = re.split(r"([0-9]+)", str(name).casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def find_files(paths: Iterable[Path]) -> list[Path]:
    """Each path's files in natural order. A folder or archive gives its rasters, or else itself."""
    matches = (match for path in paths for match in _matches(path))
    return list(dict.fromkeys(file for match in matches for file in _rasters_in(match) or [match]))


def is_raster(path: Path) -> bool:
    """Whether the file is named as a raster."""
    return path.suffix.lower() in _RASTER_SUFFIXES


def _matches(path: Path) -> list[Path]:
    if not re.search(r"[*?\[]", str(path)) or path.exists():
        found, inner = on_disk(path)
        if is_raster(inner):
            return candidates(path, [_RASTER_SUFFIXES])
        return [found / inner]
    # Brackets in the folders above a pattern are part of their names.
    base = next((parent for parent in path.parents if parent.is_dir()), Path())
    names = glob.glob(str(path.relative_to(base)), root_dir=base, recursive=True)  # noqa: PTH207
    names = [n for n in names if not n.lower().endswith(_COMPANIONS) and not is_litter(Path(n))]
    if not names:
        beside = sorted((file.name for file in base.iterdir()), key=natural_key)
        raise InputError(f"No file matches {path}. {base} holds: {listing(beside) or 'nothing'}.")
    return [base / name for name in sorted(names, key=natural_key)]


def _rasters_in(path: Path) -> list[Path]:
    folder = unpack(path) if path.is_file() and is_archive(path) else path
    inside = (file for file in folder.rglob("*") if not is_litter(file.relative_to(folder)))
    return sorted(filter(is_raster, inside), key=natural_key) if folder.is_dir() else []
