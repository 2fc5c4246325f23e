"""Unpacking zip, tar and gzip files into the cache, within a limit and within their folder."""

import bz2
import gzip
import lzma
import os
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any

from geosae.errors import InputError, OutputError
from geosae.runtime.cache import cache_folder, digest, file_digest, locked

MAX_UNPACKED_GB = 20.0
_LIMIT_VARIABLE = "GEOSAE_MAX_UNPACKED_GB"
_MAX_MEMBERS = 100_000
_STREAMS: dict[str, Callable[[Path], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_UTF8_NAMES = 0x800
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError)


def is_archive(path: Path) -> bool:
    """Whether the name is that of a packed file."""
    return path.suffix.lower() in (".zip", ".kmz", ".tar", ".tgz", ".7z", ".rar", *_STREAMS)


def is_litter(member: Path | PurePosixPath) -> bool:
    """Whether a system or an office program left this file."""
    return any(part == "__MACOSX" or part.startswith((".", "~$")) for part in member.parts)


def unpack(archive: Path) -> Path:
    """The folder in the cache that holds the archive's files."""
    if archive.suffix.lower() in (".7z", ".rar"):
        raise InputError(f"{archive}: this kind of archive cannot be read. Unpack it first.")
    folder = cache_folder("unpacked") / digest(file_digest(archive), archive.name)
    with locked(folder):
        if not folder.is_dir():
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            try:
                _extract(archive, partial)
                partial.rename(folder)
            finally:
                shutil.rmtree(partial, ignore_errors=True)
    return folder


def _extract(archive: Path, folder: Path) -> None:
    written = 0
    try:
        folder.mkdir()
        for name, stream in _members(archive):
            member = _inside(name, archive)
            if is_litter(member):
                continue
            (folder / member).parent.mkdir(parents=True, exist_ok=True)
            with (folder / member).open("wb") as file:
                while block := stream.read(1 << 20):
                    # A gzip file does not state its size.
                    written += file.write(block)
                    _check_size(archive, written, "over")
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"{archive} has a password or an unusual compression. Unpack it first."
        ) from error
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno and not isinstance(error, FileExistsError):
            raise OutputError(
                f"Cannot unpack {archive} into {folder.parent}: {error.strerror}. "
                "Free some space, or set GEOSAE_CACHE to another folder."
            ) from error
        raise InputError(
            f"{archive} is damaged or incomplete ({error}). Download or pack it again."
        ) from error


def _members(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if archive.suffix.lower() in (".zip", ".kmz"):
        with zipfile.ZipFile(archive) as zipped:
            files = [info for info in zipped.infolist() if info.filename[-1:] not in "/\\"]
            _check_sizes(archive, [info.file_size for info in files])
            for info in files:
                with zipped.open(info) as stream:
                    yield _zip_name(info), stream
    elif archive.name.lower().removesuffix(archive.suffix.lower()).endswith(".tar") or (
        archive.suffix.lower() in (".tar", ".tgz")
    ):
        with tarfile.open(archive) as tar:
            # Links and devices are left out.
            entries = [entry for entry in tar if entry.isfile()]
            _check_sizes(archive, [entry.size for entry in entries])
            for entry in entries:
                yield entry.name, tar.extractfile(entry)  # type: ignore[misc]
    else:
        with _STREAMS[archive.suffix.lower()](archive) as stream:
            yield archive.stem.lstrip("."), stream


def _zip_name(info: zipfile.ZipInfo) -> str:
    if info.flag_bits & _UTF8_NAMES:
        return info.filename
    # macOS writes UTF-8 without saying so, and Windows its DOS code page.
    raw = info.filename.encode("cp437", errors="replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp850")


def _inside(name: str, archive: Path) -> PurePosixPath:
    member = PurePosixPath(name.replace("\\", "/"))
    drives = any(PureWindowsPath(part).drive for part in member.parts)
    if member.is_absolute() or ".." in member.parts or drives:
        raise InputError(
            f"{archive} holds {name!r}, which would land outside the archive's folder. "
            "Pack the files again, with plain names."
        )
    return member


def _check_sizes(archive: Path, sizes: list[int]) -> None:
    if len(sizes) > _MAX_MEMBERS:
        raise InputError(
            f"{archive} holds {len(sizes):,} files, and the limit is {_MAX_MEMBERS:,}. "
            "Unpack the ones that you need."
        )
    _check_size(archive, sum(sizes), "about")


def _check_size(archive: Path, size: int, roughly: str) -> None:
    try:
        limit = float(os.environ.get(_LIMIT_VARIABLE) or MAX_UNPACKED_GB)
    except ValueError:
        raise InputError(f"{_LIMIT_VARIABLE} must be a number of gigabytes, such as 50.") from None
    if size > limit * 1e9:
        raise InputError(
            f"{archive} would unpack to {roughly} {size / 1e9:,.3g} GB, and the limit is {limit:g} "
            f"GB. Unpack the files that you need, or set {_LIMIT_VARIABLE} to a higher number."
        )
