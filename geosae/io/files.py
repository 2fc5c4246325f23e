"""Finding the file that a path means, also inside folders and archives."""

import difflib
import errno
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from geosae.errors import GeosaeError, InputError, OutputError
from geosae.io.archives import is_archive, is_litter, unpack
from geosae.runtime.notices import listing

Kinds = Sequence[Sequence[str]]
"""File endings in tiers: a later tier counts only if no file has an earlier one."""

_SIDECARS = {
    ".shp": (".dbf", ".shx", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id"),
    ".mif": (".mid",),
    ".gml": (".xsd",),
}
_DEEPEST_ARCHIVE = 3


def on_disk(path: Path | str) -> tuple[Path, Path]:
    """The existing file or folder, and the rest of a path that goes on into an archive."""
    path = Path(path)
    found = Path(path.anchor)
    parts = path.parts[1:] if path.anchor else path.parts
    with reading(path, "a file"):
        if path.exists():
            return path, Path()
        for place, part in enumerate(parts):
            if found.is_file() and is_archive(found):
                return found, Path(*parts[place:])
            if (child := _child(found, part)) is None:
                raise InputError(f"{path} does not exist. {_nearest(found, part)}")
            found = child
    return found, Path()


def _child(folder: Path, name: str) -> Path | None:
    """The entry of that name, in any case, since project files travel from Windows and macOS."""
    if (folder / name).exists():
        return folder / name
    entries = folder.iterdir() if folder.is_dir() else ()
    matches = [entry for entry in entries if _plain(entry.name) == _plain(name)]
    return matches[0] if len(matches) == 1 and matches[0].exists() else None


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _nearest(folder: Path, name: str) -> str:
    names = [entry.name for entry in folder.iterdir()] if folder.is_dir() else []
    if close := difflib.get_close_matches(name, names, n=1):
        return f"Did you mean {close[0]!r}?"
    return "Check the path: in a project file, it starts from that file's folder."


def candidates(path: Path | str, kinds: Kinds) -> list[Path]:
    """The data sets of these kinds at `path`: the file itself, or those that it holds."""
    found, inner = on_disk(path)
    if inner.parts:
        root = unpack(found)
        members = [file for file in _contents(root) if _ends_with(file, inner)]
        members = [file for file in members if file == root / inner] or members
        if len(members) != 1:
            names = listing(file.relative_to(root).as_posix() for file in _contents(root))
            raise InputError(f"{found} has no single {inner.as_posix()!r}. It holds: {names}.")
        found = members[0]
    with reading(path, "a file"):
        return _search(found, kinds, Path(path), _DEEPEST_ARCHIVE)


def _ends_with(file: Path, inner: Path) -> bool:
    return _plain(file.as_posix()).endswith(_plain(f"/{inner.as_posix()}"))


def _search(found: Path, kinds: Kinds, asked: Path, depth: int) -> list[Path]:
    if found.is_dir() and any(found.suffix.lower() in tier for tier in kinds):
        return [found]
    if found.is_file() and not is_archive(found):
        return [found]
    files = _contents(unpack(found) if found.is_file() else found)
    for tier in kinds:
        if matches := [file for file in files if file.suffix.lower() in tier]:
            return matches
    files = [file for file in files if file.is_file()]
    archives = [file for file in files if is_archive(file)]
    if len(archives) == 1 and depth:
        return _search(archives[0], kinds, asked, depth - 1)
    if len(files) == 1 and not files[0].suffix:
        return files
    raise InputError(
        f"{asked} holds no file that can be read here ({listing(kinds[0], most=6)}). "
        f"It holds: {listing(file.name for file in files) or 'nothing'}."
    )


def _contents(folder: Path) -> list[Path]:
    return sorted(file for file in folder.rglob("*") if not is_litter(file.relative_to(folder)))


def sidecar(path: Path, ending: str) -> Path | None:
    """The file beside `path` with the same name and another ending, in any case."""
    return _child(path.parent, path.stem + ending)


def source_files(path: Path | str) -> list[Path]:
    """All the files that a data set consists of."""
    found, _ = on_disk(path)
    if found.is_dir():
        files = _contents(found)
        return [file for file in files if file.is_file() and file.suffix != ".lock"]
    if found.suffix.lower() in _SIDECARS[".shp"][1:]:
        found = sidecar(found, ".shp") or found
    beside = [sidecar(found, ending) for ending in _SIDECARS.get(found.suffix.lower(), ())]
    # While QGIS has a GeoPackage open, the latest edits are in its log.
    log = found.with_name(f"{found.name}-wal")
    return [found, *filter(None, beside), *([log] if log.is_file() and log.stat().st_size else [])]


@contextmanager
def reading(source: Path | str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises at a damaged or locked file into a message."""
    try:
        yield
    except (GeosaeError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise InputError(
            f"{source} cannot be opened: permission denied. Close it in other programs, and check "
            "that you may read it."
        ) from error
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise OutputError(
                f"Cannot copy {source} into the cache: the disk is full. Free some space, or set "
                "GEOSAE_CACHE to another folder."
            ) from error
        cause = " ".join(str(error).split("; It might help")[0].split())[-200:].rstrip(".")
        raise InputError(
            f"{source} cannot be read as {kind} ({cause}). It may be damaged, incomplete or of "
            "another format: download or export it again."
        ) from error
