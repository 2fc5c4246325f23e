"""Taking turns with GDAL while files are read through Python.

For each such file, rasterio adds a handler to a table of GDAL's and later removes it. GDAL reads
that table without a lock, so a thread that opens any raster meanwhile can crash the process.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_gdal = threading.Lock()
_thread = threading.local()


@contextmanager
def gdal_turn() -> Iterator[None]:
    """Be the only download that runs GDAL's code."""
    with _gdal:
        _thread.has_turn = True
        try:
            yield
        finally:
            _thread.has_turn = False


@contextmanager
def turn_lent() -> Iterator[None]:
    """Let others have the turn while this thread waits for the network."""
    if not getattr(_thread, "has_turn", False):
        yield
        return
    _gdal.release()
    try:
        yield
    finally:
        _gdal.acquire()
