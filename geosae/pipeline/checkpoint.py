"""Keeps finished estimates until their outputs are in place, so that a failed run can resume."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from geosae.errors import InputError
from geosae.report.files.saved import write_saved
from geosae.result import Result, load
from geosae.runtime.cache import atomic_file, cache_folder, digest


class Checkpoint:
    """The estimates of the run that `record` describes: its settings, inputs and versions."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self.path = cache_folder("estimates") / f"{digest(record)}.zip"

    def resumed(self) -> Result | None:
        """What an unfinished run left, if it is whole."""
        try:
            return load(self.path) if self.path.is_file() else None
        except InputError:
            return None

    def keep(self, result: Result) -> None:
        """Store `result` with its diagnostics. A full cache only costs the chance to resume."""
        with suppress(OSError), atomic_file(self.path) as temporary:
            write_saved(result, temporary)

    def discard(self) -> None:
        """Forget the estimates."""
        with suppress(OSError):
            self.path.unlink()
