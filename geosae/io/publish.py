"""Putting a run's outputs in place, whole or not at all.

Outputs are written to a hidden folder, then swapped in by renaming: all the old files out, then
all the new ones in, so that files of two runs never lie side by side. A journal lets the next run
undo a swap that was killed halfway. A list of the files that geosae wrote, with their hashes,
tells them from the user's own.
"""

import errno
import json
import os
import re
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock

from geosae.errors import GeosaeError, InputError, OutputError
from geosae.runtime.cache import atomic_file, file_digest
from geosae.runtime.notices import warn

FORMAT_VERSION = 1
WRITTEN = ".geosae-outputs.json"
_WORK = ".geosae-unfinished"
_LOCK = ".geosae.lock"
_RECORD = "run.json"  # the first to leave and the last to arrive: with it, the set is whole
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SQLITE_FULL = re.compile("disk is full|disk I/O error|No space left|File too large")
_NEARLY_FULL_BYTES = 1 << 20


@contextmanager
def publishing(out_dir: Path | str, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files replace those in `out_dir` if the block succeeds."""
    out = Path(out_dir)
    check_destination(out)
    created = [folder for folder in (out, *out.parents) if not folder.exists()]
    try:
        with _explained(out), _alone_in(out):
            work = out / _WORK
            _restore(out)
            try:
                (work / "new").mkdir(parents=True)
                with _explained(out):  # before the clearing up frees a full disk
                    yield work / "new"
                _swap(out, [path for path in map(Path, inputs) if path.exists()])
            finally:
                with _uninterrupted():
                    _restore(out)
    finally:
        for folder in created:
            with suppress(OSError):
                folder.rmdir()


def check_destination(out: Path) -> None:
    """Refuse a place that cannot take the outputs, before the work is done."""
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so outputs cannot go in it. Choose another --out.")
    if not os.access(nearest, os.W_OK):
        raise OutputError(f"You may not write in {nearest}. Choose another --out.")


def _swap(out: Path, inputs: list[Path]) -> None:
    work = out / _WORK
    new = {
        file.relative_to(work / "new").as_posix(): _flushed_digest(file)
        for file in sorted((work / "new").rglob("*"))
        if file.is_file()
    }
    written = written_before(out)
    present = [name for name in written | new if os.path.lexists(out / name)]
    used = [name for name in present if _is_among(out / name, inputs)]
    _refuse_obstacles(out, [name for name in present if name in new], used)
    ours = [n for n in present if (out / n).is_file() and file_digest(out / n) == written.get(n)]
    theirs = [name for name in present if name in new and name not in ours]
    theirs = [n for n in theirs if not (out / n).is_file() or file_digest(out / n) != new[n]]
    kept = {name: _free_name(out, name) for name in theirs}
    leaving = [n for n in present if (n in ours or n in new) and n not in used and n not in kept]

    _write_json(work / "new" / WRITTEN, {"format_version": FORMAT_VERSION, "files": new})
    leaving += [WRITTEN] if (out / WRITTEN).exists() else []
    moves = [(name, f"{_WORK}/old/{name}") for name in leaving] + list(kept.items())
    moves.sort(key=lambda move: move[0] != _RECORD)
    moves += [(f"{_WORK}/new/{n}", n) for n in sorted([WRITTEN, *new], key=lambda n: n == _RECORD)]
    _write_json(work / "journal.json", {"format_version": FORMAT_VERSION, "moves": moves})
    with _uninterrupted():
        for origin, target in moves:
            (out / target).parent.mkdir(parents=True, exist_ok=True)
            (out / origin).replace(out / target)
        (work / "journal.json").unlink()
    for emptied in {(out / name).parent for name in leaving} - {out}:
        with suppress(OSError):
            emptied.rmdir()
    for name, other in kept.items():
        warn(f"{out / name} was not as geosae had written it, so it was kept as {other}.")


def _refuse_obstacles(out: Path, replaced: list[str], used: list[str]) -> None:
    for name in replaced:
        if name in used:
            raise InputError(
                f"{out / name} is an input of this run, and an output would overwrite it. "
                "Choose another --out, or rename the input."
            )
        log = out / f"{name}-wal"
        # SQLite would apply the old file's pending edits to the new one.
        if log.is_file() and log.stat().st_size:
            raise OutputError(
                f"{out / name} is open in another program, such as QGIS, with edits in {log.name}. "
                "Close it there and run again. The previous results are as they were."
            )


def _restore(out: Path) -> None:
    """Undo an unfinished swap, and clear the hidden folder."""
    work = out / _WORK
    if (work / "journal.json").is_file():
        moves = json.loads((work / "journal.json").read_text(encoding="utf-8"))["moves"]
        for origin, target in reversed(moves):
            done = os.path.lexists(out / target) and not os.path.lexists(out / origin)
            if done and _stays_inside(origin) and _stays_inside(target):
                (out / target).replace(out / origin)
        (work / "journal.json").unlink()
    shutil.rmtree(work, ignore_errors=True)


def written_before(out: Path) -> dict[str, str]:
    """The files that geosae last wrote in `out`, each with its hash."""
    try:
        files = json.loads((out / WRITTEN).read_text(encoding="utf-8"))["files"]
        return {name: digest for name, digest in files.items() if _stays_inside(name)}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def _stays_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts


def _is_among(path: Path, inputs: list[Path]) -> bool:
    return path.exists() and any(path.samefile(other) for other in inputs)


def _free_name(out: Path, name: str) -> str:
    names = (Path(name).with_stem(f"{Path(name).stem}.kept-{number}") for number in count(1))
    return next(other for other in names if not os.path.lexists(out / other)).as_posix()


def _flushed_digest(file: Path) -> str:
    """On the disk before it replaces anything, in case the power fails."""
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())
    return file_digest(file)


def _write_json(path: Path, content: object) -> None:
    with atomic_file(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1), encoding="utf-8")
        _flushed_digest(temporary)


@contextmanager
def _alone_in(out: Path) -> Iterator[None]:
    """Wait for any other run that is writing here."""
    out.mkdir(parents=True, exist_ok=True)
    with FileLock(out / _LOCK):
        try:
            yield
        finally:
            # Windows refuses, and there the lock removes its own file.
            with suppress(OSError):
                (out / _LOCK).unlink()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and requests to terminate until the block ends."""
    caught: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if in_main and signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for held in caught[:1]:
            signal.raise_signal(held)


@contextmanager
def _explained(out: Path) -> Iterator[None]:
    try:
        yield
    except GeosaeError:
        raise
    except Exception as error:
        # GDAL and SQLite report a full disk in their own ways.
        full = getattr(error, "errno", None) in _FULL or _SQLITE_FULL.search(str(error))
        if full or (out.is_dir() and shutil.disk_usage(out).free < _NEARLY_FULL_BYTES):
            cause = "the disk is full. Free some space, or choose another --out"
        elif isinstance(error, PermissionError):
            cause = (
                f"{Path(error.filename or out).name} is locked or read-only. Close it in Excel, "
                "QGIS or any other program, and run again"
            )
        elif isinstance(error, OSError):
            cause = f"{error}. Check the disk, or choose another --out"
        else:
            raise
        raise OutputError(
            f"Cannot write the results in {out}: {cause}. Previous results are as they were."
        ) from error
