"""Where the cache lives, and how entries are named, written and locked."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock
from platformdirs import user_cache_path

from geosae.errors import OutputError
from geosae.runtime.notices import collect_warnings, warn

if TYPE_CHECKING:
    import pandas as pd

CACHE_FORMAT_VERSION = 1

_chosen: ContextVar[Path | None] = ContextVar("cache_folder", default=None)


def cache_root() -> Path:
    """GEOSAE_CACHE, else the project's setting, else data_cache/ of a checkout, else the user's."""
    if from_environment := os.environ.get("GEOSAE_CACHE"):
        return Path(from_environment).expanduser()
    if chosen := _chosen.get():
        return chosen
    checkout = Path(__file__).parents[2]
    if (checkout / "pyproject.toml").is_file() and (checkout / "data_cache").is_dir():
        return checkout / "data_cache"
    return user_cache_path("geosae", appauthor=False)


@contextmanager
def cache_in(folder: Path | None) -> Iterator[None]:
    """Use `folder` as the cache inside the block."""
    token = _chosen.set(folder)
    try:
        yield
    finally:
        _chosen.reset(token)


def cache_folder(section: str = "") -> Path:
    """The folder of one kind of entry. Everything below it was written by geosae."""
    folder = cache_root() / f"geosae-v{CACHE_FORMAT_VERSION}" / section
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"Cannot create the cache in {folder}: {error.strerror}. "
            "Set GEOSAE_CACHE to a folder that you can write to."
        ) from error
    return folder


def digest(*parts: object) -> str:
    """A key for bytes and for anything that JSON can hold."""
    hasher = hashlib.sha256()
    for part in parts:
        if not isinstance(part, bytes):
            part = json.dumps(part, sort_keys=True, default=str).encode()
        hasher.update(len(part).to_bytes(8, "big"))
        hasher.update(part)
    return hasher.hexdigest()[:32]


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's content, read once per version of the file."""
    status = path.stat()
    return _read_digest(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=4096)
def _read_digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only if the block succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def locked(path: Path) -> FileLock:
    """A lock on one entry, across threads and processes. The system frees it after a kill."""
    return FileLock(path.with_name(f"{path.name}.lock"))


def cached_table(section: str, key: str, compute: Callable[[], "pd.DataFrame"]) -> "pd.DataFrame":
    """The table stored under `key`, computed if absent or damaged.

    The table's `attrs` are stored with it, and the warnings of `compute` are repeated on reuse.
    """
    import pandas as pd

    path = cache_folder(section) / f"{key}.parquet"
    with locked(path):
        try:
            table = pd.read_parquet(path, page_checksum_verification=True)
        except (OSError, ValueError):
            with collect_warnings(forward=False) as messages:
                table = compute()
            table.attrs["warnings"] = messages
            _store(table, path)
    for message in table.attrs.pop("warnings", []):
        warn(message)
    return table


def _store(table: "pd.DataFrame", path: Path) -> None:
    try:
        with atomic_file(path) as temporary:
            table.to_parquet(temporary, write_page_checksum=True)
    except OSError as error:
        warn(
            f"Could not write to the cache in {cache_root()} ({error.strerror}), so the next run "
            "repeats this work. Free some space, or set GEOSAE_CACHE to another folder."
        )
