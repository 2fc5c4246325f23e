"""What the benchmarks share: the real data, clocks, memory and tables."""

import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

SHARED = Path(__file__).resolve().parents[2] / "shared"
GIB = 2**30


@dataclass(frozen=True)
class Timing:
    """Seconds on the clock and on this process's CPUs, and what the call returned."""

    wall: float
    cpu: float
    value: Any


def timed(call: Callable[[], Any], repeats: int = 1) -> Timing:
    """The fastest of several calls."""
    timings = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        value = call()
        timings.append(Timing(time.perf_counter() - wall, time.process_time() - cpu, value))
    return min(timings, key=lambda timing: timing.wall)


class PeakMemory:
    """Samples the resident memory of this process and its children while the block runs."""

    def __init__(self) -> None:
        self.gib = 0.0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> "PeakMemory":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._thread.join()

    def restart(self) -> float:
        """The peak since the last restart."""
        self._sample()
        peak, self.gib = self.gib, 0.0
        return peak

    def _watch(self) -> None:
        self._sample()
        while not self._stop.wait(0.05):
            self._sample()

    def _sample(self) -> None:
        me = psutil.Process()
        with suppress(psutil.NoSuchProcess):
            resident = sum(p.memory_info().rss for p in (me, *me.children(recursive=True)))
            self.gib = max(self.gib, resident / GIB)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module-level function in a new process, whose memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder, which also holds an empty cache."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, GEOSAE_CACHE=str(Path(folder, "cache"))),
    ):
        yield Path(folder)


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    """Print rows as a Markdown table, with three significant digits."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
