"""Showing and clearing the cache, for `geosae cache`."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from geosae.runtime.cache import cache_folder, cache_root
from geosae.runtime.notices import counted
from geosae.sources.access import readable_size

# Every entry is named by its digest. Its temporary files put 12 more digits in front.
_ENTRY = re.compile(r"(?:\.[0-9a-f]{12}\.)?([0-9a-f]{32})(?:\.[\w.]+)?")


def describe_cache() -> str:
    """Where the cache is, and how much each source and stage takes."""
    sizes: Counter[str] = Counter()
    for path, _ in _own_files():
        with suppress(FileNotFoundError):
            sizes["/".join(path.parent.relative_to(cache_folder()).parts[:2])] += (
                path.stat().st_size
            )
    lines = [f"{readable_size(size):>10}  {part}" for part, size in sorted(sizes.items()) if size]
    total = f"holds {readable_size(sizes.total())}" if lines else "is empty"
    return "\n".join([f"The cache in {cache_root()} {total}.", *lines])


def clear_cache() -> str:
    """Delete the downloads and covariates that geosae has cached, and say what was done.

    Other files stay, and so do the entries that a run is writing.
    """
    files = list(_own_files())
    busy = {key for path, key in files if path.suffix == ".lock" and _is_held(path)}
    freed = left = 0
    for path, key in files:
        try:
            if key not in busy:
                size = path.stat().st_size
                path.unlink()
                freed += size
        except FileNotFoundError:
            pass
        except OSError:
            left += 1
    for folder in sorted({path.parent for path, _ in files} - {cache_folder()}, reverse=True):
        with suppress(OSError):
            folder.rmdir()
    in_use = f" Left {counted(len(busy) + left, 'file')} in use." if busy or left else ""
    return f"Freed {readable_size(freed)} in {cache_root()}.{in_use}"


def _own_files() -> Iterator[tuple[Path, str]]:
    """Each file that geosae wrote, with the digest of its entry. Links are not followed."""
    folders = [cache_folder()]
    while folders:
        for path in folders.pop().iterdir():
            if path.is_symlink():
                continue
            if path.is_dir():
                folders.append(path)
            elif found := _ENTRY.fullmatch(path.name):
                yield path, found[1]


def _is_held(lock: Path) -> bool:
    try:
        with FileLock(lock, timeout=0):
            return False
    except Timeout:
        return True
