"""Shapefiles with parts that are missing, oddly named, or silent about their encoding."""

import re
import shutil
from pathlib import Path

from geosae.errors import InputError
from geosae.io.files import reading, sidecar, source_files
from geosae.io.text import accented_words, guess_code_page, is_utf8
from geosae.runtime.cache import atomic_file, cache_folder, digest, file_digest, locked
from geosae.runtime.notices import warn

_DBF_SAMPLE_BYTES = 1 << 26


def usable_shapefile(file: Path, source: str) -> Path:
    """The .shp file, or that of a copy in the cache which has an index and plain names."""
    parts = source_files(file)
    with reading(source, "a shapefile"), file.open("rb") as stream:
        stated = 2 * int.from_bytes(stream.read(28)[24:], "big")
    if stated > file.stat().st_size:
        raise InputError(f"{source} is cut short. Download or copy it again.")
    if not sidecar(file, ".dbf"):
        warn(f"{source} has no columns, because {file.stem}.dbf is not beside it.")
    plain = all(
        p.stem == file.stem and p.suffix in (p.suffix.lower(), p.suffix.upper()) for p in parts
    )
    if plain and sidecar(file, ".shx"):
        return file
    folder = cache_folder("unpacked") / digest("shapefile", [file_digest(part) for part in parts])
    with locked(folder):
        folder.mkdir(exist_ok=True)
        for part in parts:
            if not (copy := folder / f"layer{part.suffix.lower()}").exists():
                with atomic_file(copy) as temporary:
                    shutil.copyfile(part, temporary)
        if not (folder / "layer.shx").exists():
            with atomic_file(folder / "layer.shx") as temporary:
                temporary.write_bytes(_shape_index(file))
    return folder / "layer.shp"


def _shape_index(file: Path) -> bytes:
    """The .shx file: the header, then the offset and length of each record, in 16-bit words."""
    records = []
    with file.open("rb") as stream:
        header = stream.read(100)
        while len(record := stream.read(8)) == 8:
            records.append((stream.tell() // 2 - 4).to_bytes(4, "big") + record[4:])
            stream.seek(2 * int.from_bytes(record[4:], "big"), 1)
    return (
        header[:24] + (50 + 4 * len(records)).to_bytes(4, "big") + header[28:] + b"".join(records)
    )


def dbf_encoding(file: Path, source: str, given: str | None) -> str | None:
    """From the text itself, since the .cpg file is often lost or wrong. None leaves it to GDAL."""
    table = sidecar(file, ".dbf")
    if given or table is None:
        return given
    with reading(source, "a shapefile"), table.open("rb") as stream:
        header = stream.read(32)
        fields = stream.read(max(int.from_bytes(header[8:10], "little") - 32, 0))
        names = b" ".join(fields[start : start + 11] for start in range(0, len(fields), 32))
        words = accented_words(names + b" " + stream.read(_DBF_SAMPLE_BYTES))
    if not words:
        return None
    if sum(map(is_utf8, words)) > len(words) / 2:
        return "UTF-8"
    page = sidecar(file, ".cpg")
    if page and not re.search(rb"(?i)utf|65001|^\s*$", page.read_bytes()):
        return None
    return guess_code_page(b" ".join(words), source)
