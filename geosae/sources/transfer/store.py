"""The cache of downloads. Each file has a note beside it that proves it whole and dates it."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from geosae.errors import OutputError, SourceError
from geosae.runtime.cache import atomic_file, cache_folder, digest, file_digest, locked
from geosae.runtime.notices import listing
from geosae.sources.access import current_access

Facts = dict[str, Any]

SECTION = "downloads"
_NOTE_FORMAT_VERSION = 1
_PROVISIONAL_LIFE = timedelta(days=1)


class NotCachedError(SourceError):
    """An offline run needs files that the cache lacks."""

    def __init__(self, missing: list[tuple[str, str]]) -> None:
        super().__init__(missing)
        self.missing = missing

    def __str__(self) -> str:
        by_source: dict[str, dict[str, None]] = {}
        for source, what in self.missing:
            by_source.setdefault(source, {})[what] = None
        lines = [f"  {source}: {listing(parts, most=24)}" for source, parts in by_source.items()]
        remedy = "Run once with a connection, or copy the cache from a machine that has."
        return "\n".join(["This run is offline, and the cache lacks:", *lines, remedy])


@dataclass(frozen=True)
class Stored:
    """A file in the cache, with what its maker noted about it."""

    path: Path
    fetched: str
    sha256: str
    facts: Facts

    def discard(self) -> None:
        """Have the file fetched again."""
        _note_of(self.path).unlink(missing_ok=True)


def downloads_folder() -> Path:
    """Where downloads are kept."""
    return current_access().store or cache_folder(SECTION)


def place_of(source: str, key: object, suffix: str) -> Path:
    """Where the file of `key` is kept."""
    return downloads_folder() / source / f"{digest(key)}{suffix}"


def stored(
    source: str, what: str, key: object, suffix: str, make: Callable[[Path], Facts | None]
) -> Stored:
    """The cached file of `key`, written by `make` if it is missing or damaged.

    `make` may return facts to keep. With `provisional` among them the file is renewed after a
    day; `fetched` dates a file that is made from an earlier download.
    """
    path = place_of(source, key, suffix)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with locked(path):
            return _intact(path) or _write(path, make)
    except OSError as error:
        raise OutputError(
            f"Could not write {source} ({what}) to {path.parent}: {error.strerror or error}. "
            "Free some space, or set GEOSAE_CACHE to another folder."
        ) from error


def is_stored(source: str, key: object, suffix: str) -> bool:
    """Whether the cache holds the file of `key`."""
    return _intact(place_of(source, key, suffix)) is not None


def derived(
    source: str, parts: list[Stored], key: object, suffix: str, make: Callable[[Path], Facts | None]
) -> Stored:
    """Like `stored`, for a file that is made from `parts` and is as old as the oldest."""

    def make_and_date(target: Path) -> Facts:
        return (make(target) or {}) | {"fetched": min(part.fetched for part in parts)}

    return stored(source, "the result", (key, [p.sha256 for p in parts]), suffix, make_and_date)


def fetched(
    source: str, what: str, key: object, suffix: str, fetch: Callable[[Path], Facts | None]
) -> Stored:
    """Like `stored`, for a file that comes over the network."""

    def fetch_if_online(target: Path) -> Facts | None:
        require_connection(source, what)
        return fetch(target)

    return stored(source, what, key, suffix, fetch_if_online)


def stored_json(
    source: str, what: str, key: object, ask: Callable[[], Any], *, provisional: bool = False
) -> Any:
    """The cached result of `ask`, such as a list of files. An empty one is asked again next day."""

    def make(target: Path) -> Facts:
        answer = ask()
        target.write_text(json.dumps(answer), encoding="utf-8")
        return {"provisional": provisional or not answer}

    return json.loads(stored(source, what, key, ".json", make).path.read_bytes())


def fetched_json(
    source: str, what: str, key: object, ask: Callable[[], Any], *, provisional: bool = False
) -> Any:
    """Like `stored_json`, for an answer that comes over the network."""

    def ask_if_online() -> Any:
        require_connection(source, what)
        return ask()

    return stored_json(source, what, key, ask_if_online, provisional=provisional)


def require_connection(source: str, what: str) -> None:
    """In an offline run, report `what` as missing."""
    if current_access().offline:
        raise NotCachedError([(source, what)])


def _note_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.note")


def _intact(path: Path) -> Stored | None:
    try:
        note = json.loads(_note_of(path).read_bytes())
        status = path.stat()
        found = Stored(path, note["fetched"], note["sha256"], note["facts"])
        untouched = [status.st_size, status.st_mtime_ns] == [note["size"], note["modified"]]
        age = datetime.now(UTC) - datetime.fromisoformat(found.fetched)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if found.facts.get("provisional") and age > _PROVISIONAL_LIFE and not current_access().offline:
        return None
    return found if untouched or file_digest(path) == found.sha256 else None


def _write(path: Path, make: Callable[[Path], Facts | None]) -> Stored:
    for left_by_a_kill in path.parent.glob(f".*.{path.name}"):
        left_by_a_kill.unlink()
    with atomic_file(path) as temporary:
        facts = make(temporary) or {}
    status = path.stat()
    now = datetime.now(UTC).isoformat(timespec="seconds")
    made = Stored(path, facts.pop("fetched", now), file_digest(path), facts)
    note = {
        "format_version": _NOTE_FORMAT_VERSION,
        "size": status.st_size,
        "modified": status.st_mtime_ns,
        "sha256": made.sha256,
        "fetched": made.fetched,
        "facts": facts,
    }
    with atomic_file(_note_of(path)) as temporary:
        temporary.write_text(json.dumps(note), encoding="utf-8")
    return made
