"""Opening one layer of a vector data set, and making up for what its files lack."""

import html
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio

from geosae.errors import InputError
from geosae.io.columns import matching_columns
from geosae.io.files import reading, sidecar, source_files
from geosae.io.text import accented_words, as_utf8, guess_code_page, is_utf8
from geosae.runtime.cache import atomic_file, cache_folder, digest, file_digest, locked
from geosae.runtime.notices import listing, suggestion, warn

_JSON = (".geojson", ".topojson", ".geojsonl", ".geojsons")
VECTOR_ENDINGS = (
    ".shp",
    ".gpkg",
    ".gdb",
    ".kml",
    ".fgb",
    ".gml",
    ".gpx",
    ".mif",
    ".sqlite",
    *_JSON,
)

_KML_FIELDS = ("timestamp", "begin", "end", "altitudeMode", "tessellate", "extrude", "visibility")
_KML_ROW = re.compile(r"<t[dh][^>]*>([^<]+)</t[dh]>\s*<td[^>]*>([^<]*)</td>\s*</tr>", re.I)
_DBF_SAMPLE_BYTES = 1 << 26


@dataclass(frozen=True)
class Layer:
    """A layer that GDAL can read. A KML file's folders count as one layer."""

    file: Path
    names: tuple[str, ...]
    source: str
    encoding: str | None = None

    def describe(self) -> dict[str, Any]:
        """GDAL's account of the layer: `crs`, `fields`, `total_bounds` and more."""
        with _gdal(self.source):
            return pyogrio.read_info(self.file, layer=self.names[0], encoding=self.encoding)

    def read(self, columns: list[str] | None = None, **options: Any) -> gpd.GeoDataFrame:
        """The features in two dimensions; a shape that cannot be built is None."""
        is_kml = self.file.suffix.lower() == ".kml"
        with _gdal(self.source):
            parts = [
                pyogrio.read_dataframe(
                    self.file,
                    layer=name,
                    encoding=self.encoding,
                    columns=None if is_kml else columns,
                    force_2d=True,
                    on_invalid="fix",
                    **options,
                )
                for name in self.names
            ]
        return _kml_table(parts, self.names) if is_kml else parts[0]


def open_layer(
    files: list[Path],
    source: str,
    layer: str | None,
    encoding: str | None = None,
    needed: Sequence[str] = (),
    polygons: bool = False,
) -> Layer:
    """The named layer, or the only one that has the `needed` columns and kind of shape."""
    layers: dict[str, tuple[Path, str, str]] = {}
    for file in files:
        usable = _usable(file, source)
        with _gdal(source):
            listed = [(name, kind) for name, kind in pyogrio.list_layers(usable) if kind]
        for name, kind in listed:
            label = file.stem if file.suffix.lower() == ".shp" else name
            label = label if label not in layers else f"{file.parent.name}/{file.name}/{name}"
            layers[label] = usable, name, kind
    if not layers:
        raise InputError(f"{source} holds no shapes. Export it again with its geometry.")
    if layer is None and len(files) == 1 and files[0].suffix.lower() == ".kml":
        return Layer(usable, tuple(name for _, name, _ in layers.values()), source)
    if layer is not None:
        stem = re.sub(r"\.shp$", "", layer, flags=re.I)
        if not (fitting := matching_columns(layers, layer) or matching_columns(layers, stem)):
            raise InputError(f"{source} has no layer {layer!r}. {suggestion(layer, layers)}")
    else:
        fitting = _fitting(layers, source, needed, polygons)
    if len(fitting) > 1:
        raise InputError(
            f"{source} has several layers: {listing(layers, most=20)}. Name one beside the path, "
            f'as in layer = "{fitting[0]}".'
        )
    file, name, _ = layers[fitting[0]]
    if layer is None and len(layers) > 1:
        warn(
            f"{source}: read the layer {fitting[0]!r}. To read another, add layer beside the path."
        )
    is_shapefile = file.suffix.lower() == ".shp"
    return Layer(
        file, (name,), source, _dbf_encoding(file, source, encoding) if is_shapefile else None
    )


def _fitting(
    layers: dict[str, tuple[Path, str, str]], source: str, needed: Sequence[str], polygons: bool
) -> list[str]:
    def fit(file: Path, name: str, kind: str) -> tuple[bool, int, bool]:
        about = Layer(file, (name,), source).describe()
        columns = sum(bool(matching_columns(about["fields"], column)) for column in needed)
        return not (polygons and re.search("Point|Line", kind)), columns, about["features"] != 0

    fits = {label: fit(*layer) if len(layers) > 1 else () for label, layer in layers.items()}
    return [label for label in fits if fits[label] == max(fits.values())]


def read_dbase(file: Path, source: str, encoding: str | None) -> pd.DataFrame:
    """A .dbf table."""
    encoding = _dbf_encoding(file, source, encoding)
    with _gdal(source):
        return pyogrio.read_dataframe(file, read_geometry=False, encoding=encoding)


@contextmanager
def _gdal(source: str) -> Iterator[None]:
    with reading(source, "a vector file"), warnings.catch_warnings():
        # Of M values, ring order and the like, which are all dealt with.
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def _usable(file: Path, source: str) -> Path:
    """The file, or a mended copy in the cache: the user's own folder is never written to."""
    if file.suffix.lower() == ".shp":
        return _usable_shapefile(file, source)
    if file.suffix.lower() in (".json", *_JSON):
        with reading(source, "a vector file"):
            data = file.read_bytes()
        if (text := as_utf8(data, source)) is not data:
            copy = cache_folder("unpacked") / f"{digest(text)}.json"
            with atomic_file(copy) as temporary:
                temporary.write_bytes(text)
            return copy
    return file


def _usable_shapefile(file: Path, source: str) -> Path:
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


def _dbf_encoding(file: Path, source: str, given: str | None) -> str | None:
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


def _kml_table(parts: list[gpd.GeoDataFrame], folders: Sequence[str]) -> gpd.GeoDataFrame:
    frame = pd.concat(
        [
            part.drop(columns=[*_KML_FIELDS, "drawOrder", "icon"], errors="ignore").assign(
                **({} if "folder" in part or len(parts) == 1 else {"folder": folder})
            )
            for part, folder in zip(parts, folders, strict=True)
        ],
        ignore_index=True,
    )
    # ArcGIS writes the attributes as an HTML table in each description.
    for name in matching_columns(frame, "description")[:1]:
        rows = [_KML_ROW.findall(text) for text in frame[name].astype(object).fillna("")]
        described = pd.DataFrame(
            [{html.unescape(k).strip(): html.unescape(v).strip() for k, v in row} for row in rows]
        )
        for column in described:
            frame[column] = described[column].mask(described[column] == "<Null>")
    return frame.drop(columns=[n for n in frame if n != "geometry" and frame[n].isna().all()])
