"""Showing and clearing the cache, for `geosae cache`."""

import re
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from geosae.runtime.cache import cache_folder, cache_root
from geosae.runtime.notices import counted
from geosae.sources.access import readable_size

# Each file or folder of geosae's is named by a digest. A temporary one has 12 more digits in front.
_ENTRY = re.compile(r"(?:\.[0-9a-f]{12}\.)?([0-9a-f]{32})(?:\.[\w.]+)?")


def describe_cache() -> str:
    """Where the cache is, and how much each source and stage takes."""
    sizes: Counter[str] = Counter()
    for path, _ in _entries():
        sizes[path.parent.relative_to(cache_folder()).as_posix()] += _size(path)
    lines = [f"{readable_size(size):>10}  {part}" for part, size in sorted(sizes.items()) if size]
    total = f"holds {readable_size(sizes.total())}" if lines else "is empty"
    return "\n".join([f"The cache in {cache_root()} {total}.", *lines])


def clear_cache() -> str:
    """Delete the downloads and covariates that geosae has cached, and say what was done.

    Other files stay, and so do the entries that a run is writing.
    """
    entries = list(_entries())
    in_use = {key for path, key in entries if path.suffix == ".lock" and _is_held(path)}
    freed = 0
    for path, key in entries:
        if key not in in_use:
            size = _size(path)
            try:
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
                freed += size
            except OSError:
                in_use.add(key)
    for folder in sorted({path.parent for path, _ in entries} - {cache_folder()}, reverse=True):
        with suppress(OSError):
            folder.rmdir()
    left = f" Left {counted(len(in_use), 'file')} in use." if in_use else ""
    return f"Freed {readable_size(freed)} in {cache_root()}.{left}"


def _entries() -> Iterator[tuple[Path, str]]:
    """Each file or folder that geosae wrote, with its digest. Links are not followed."""
    folders = [cache_folder()]
    while folders:
        for path in folders.pop().iterdir():
            if path.is_symlink():
                continue
            if found := _ENTRY.fullmatch(path.name):
                yield path, found[1]
            elif path.is_dir():
                folders.append(path)


def _size(path: Path) -> int:
    try:
        files = path.rglob("*") if path.is_dir() else [path]
        return sum(file.stat().st_size for file in files if file.is_file())
    except FileNotFoundError:
        return 0


def _is_held(lock: Path) -> bool:
    try:
        with FileLock(lock, timeout=0):
            return False
    except Timeout:
        return True
