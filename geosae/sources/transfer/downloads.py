"""Whole files: resumed after an interruption, and fetched again if they prove damaged."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from requests import Response

from geosae.errors import GeosaeError, SourceError
from geosae.runtime.progress import bar
from geosae.sources.access import current_access
from geosae.sources.transfer.credentials import shown
from geosae.sources.transfer.http import BadAnswerError, UnavailableError, chunks, excerpt
from geosae.sources.transfer.links import Link
from geosae.sources.transfer.store import Stored, fetched, is_stored, place_of

T = TypeVar("T")

_SIGNATURES = {
    ".gz": (b"\x1f\x8b",),
    ".zip": (b"PK",),
    ".tif": (b"II", b"MM"),
    ".nc": (b"CDF", b"\x89HDF"),
    ".parquet": (b"PAR1",),
}
# How GDAL, Arrow, osmium and the standard library say that a file is cut short or garbled.
_SIGNS_OF_DAMAGE = (OSError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile, zlib.error)


def download(link: Link) -> Stored:
    """The whole file, from the cache if it is there."""
    suffix = link.suffix

    def fetch(target: Path) -> None:
        _Transfer(link, place_of(link.host, link.url, f"{suffix}.part")).complete(target)
        with target.open("rb") as file:
            beginning = file.read(1000)
        if not beginning.startswith(_SIGNATURES.get(suffix, b"")):
            raise SourceError(
                f"{shown(link.url)} sent this in place of a {suffix} file: {excerpt(beginning)}"
            )

    return fetched(link.host, link.name, link.url, suffix, fetch)


def is_downloaded(link: Link) -> bool:
    """Whether the cache holds the whole file."""
    return is_stored(link.host, link.url, link.suffix)


def read_download(link: Link, read: Callable[[Stored], T]) -> T:
    """What `read` makes of the whole file.

    A server that states no length can cut a file short unnoticed, and only reading it tells.
    """
    for _ in range(2):
        file = download(link)
        try:
            return read(file)
        except _SIGNS_OF_DAMAGE as error:
            # An error with a number is the system's, such as a full disk.
            if isinstance(error, GeosaeError) or getattr(error, "errno", None):
                raise
            problem = str(error)
            file.discard()
    raise SourceError(
        f"{shown(link.url)} was downloaded twice, and cannot be read: {problem[:300]}. "
        "Try again later, or choose another route."
    )


def only_member(archive: Path, *suffixes: str) -> str:
    """The name of the one data file in a zip archive."""
    with zipfile.ZipFile(archive) as opened:
        names = [name for name in opened.namelist() if name.lower().endswith(suffixes)]
    if len(names) != 1:
        raise ValueError(f"it holds {len(names)} files that end in {suffixes[0]}, not one")
    return names[0]


class _Transfer:
    """A download into a part file, which outlives an interrupted run."""

    def __init__(self, link: Link, part: Path) -> None:
        self.link, self.part = link, part
        self.version = part.with_name(f"{part.name}.version")

    def complete(self, target: Path) -> None:
        furthest = self._kept()
        while True:
            try:
                self.link.get(self._receive, prepare=self._request, accept={416})
                break
            except UnavailableError:
                # A poor link may drop any number of times, as long as the file keeps growing.
                if self._kept() <= furthest:
                    raise
                furthest = self._kept()
        self.part.replace(target)
        self.version.unlink(missing_ok=True)

    def _kept(self) -> int:
        """The bytes to go on from. Without the file's version, two versions could be spliced."""
        return self.part.stat().st_size if self.part.exists() and self.version.exists() else 0

    def _request(self) -> dict[str, Any]:
        headers = {"Accept-Encoding": "identity"}
        if kept := self._kept():
            headers |= {"Range": f"bytes={kept}-", "If-Range": self.version.read_text("latin-1")}
        return {"headers": headers}

    def _receive(self, response: Response) -> None:
        resumed = response.status_code != 200
        if not resumed:
            self._restart(response)
        elif not response.headers.get("Content-Range", "").startswith(f"bytes {self._kept()}-"):
            self.version.unlink(missing_ok=True)
            raise BadAnswerError("it could not resume the download")
        length = int(response.headers.get("Content-Length", 0))
        current_access().meter.expect(length, shown(self.link.url))
        with self.part.open("ab") as file, bar(self.link.name, length or None) as advance:
            for chunk in chunks(response):
                file.write(chunk)
                advance(len(chunk))
        size = self.part.stat().st_size
        total = response.headers.get("Content-Range", "").rpartition("/")[2]
        if size == 0 or (resumed and total.isdecimal() and size != int(total)):
            raise BadAnswerError("it sent less than the whole file")

    def _restart(self, response: Response) -> None:
        self.version.unlink(missing_ok=True)
        self.part.write_bytes(b"")
        tag = response.headers.get("ETag", "W/")
        version = response.headers.get("Last-Modified") if tag.startswith("W/") else tag
        if version and "Content-Encoding" not in response.headers:
            self.version.write_text(version, "latin-1")
