"""One way to run independent tasks: on threads, on processes or on a Dask cluster."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar

from joblib import Parallel, cpu_count, delayed
from threadpoolctl import threadpool_limits

from geosae.errors import InputError
from geosae.runtime.notices import collect_warnings, warn
from geosae.runtime.progress import track

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Out = TypeVar("Out")
Kind = Literal["threads", "processes", "downloads"]
Outcome = tuple[Any, list[str]]
Task = Callable[[Any, Any], Any]

# Starting worker processes costs a few seconds, so shorter work stays in this process.
_WORTH_PROCESSES_SECONDS = 6.0
_CONCURRENT_DOWNLOADS = 8
# Idle workers hold memory, and a process that was itself spawned waits for them at its exit.
_IDLE_SECONDS = 15


class Executor(Protocol):
    """Runs `run_task` on every item, and yields the outcomes in the items' order."""

    def map(self, task: Task, shared: Any, items: Sequence[Any], kind: Kind) -> Iterator[Outcome]:
        """Yield each item's result with its warnings."""


@dataclass(frozen=True)
class LocalExecutor:
    """The cores of this machine."""

    jobs: int

    def map(self, task: Task, shared: Any, items: Sequence[Any], kind: Kind) -> Iterator[Outcome]:
        """Yield each item's result with its warnings."""
        if kind == "downloads":
            return _on_threads(task, shared, items, _CONCURRENT_DOWNLOADS)
        if self.jobs == 1 or len(items) == 1:
            return (run_task(task, shared, item) for item in items)
        run = _on_threads if kind == "threads" else _on_processes
        return run(task, shared, items, self.jobs)


_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


@contextmanager
def workers(jobs: int | None = None, scheduler: Any = None) -> Iterator[None]:
    """Choose where the work inside the block runs. Results do not depend on the choice.

    Parameters
    ----------
    jobs
        The most cores to use on this machine. All of them by default.
    scheduler
        The address of a Dask scheduler, or a `distributed.Client`.

    Examples
    --------
    >>> import geosae
    >>> with geosae.workers(jobs=1):
    ...     pass  # geosae.run(...), geosae.estimate(...) or geosae.simulate(...)
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more, or leave it out to use every core.")
    with ExitStack() as stack:
        executor = _executor.get() if jobs is None else LocalExecutor(jobs)
        if scheduler is not None:
            from geosae.runtime.cluster import connect

            executor = stack.enter_context(connect(scheduler))
        stack.callback(_executor.reset, _executor.set(executor))
        yield


def parallel_map(
    task: Callable[[Shared, Item], Out],
    shared: Shared,
    items: Iterable[Item],
    *,
    kind: Kind = "threads",
    label: str | None = None,
) -> Iterator[Out]:
    """Yield `task(shared, item)` for each item, in order.

    `task` is a module-level function and `shared` holds the large inputs, which are sent to each
    worker once. Use "threads" for work that releases the GIL, "processes" for Python-heavy work
    and "downloads" for work that waits. A task gets one core, and runs its own maps in turn.
    """
    todo = list(items)
    executor = _executor.get() or LocalExecutor(cpu_count())
    for value, messages in track(executor.map(task, shared, todo, kind), label, len(todo)):
        for message in messages:
            warn(message)
        yield value


def run_task(task: Task, shared: Any, item: Any) -> Outcome:
    """Run one task on one core, and keep its warnings for the caller."""
    with workers(jobs=1), collect_warnings(forward=False) as messages:
        return task(shared, item), messages


def run_isolated_task(task: Task, shared: Any, item: Any) -> Outcome:
    """Run one task in a worker process, whose numerical libraries must not start threads."""
    with single_threaded():
        return run_task(task, shared, item)


def pause(seconds: float = 0) -> None:
    """Wait inside a long task, and end the task if its result is no longer wanted."""
    if (_abandoned.get() or threading.Event()).wait(seconds):
        raise CancelledError


def single_threaded() -> threadpool_limits:
    """Hold BLAS and OpenMP to one thread: threaded sums round differently on each machine."""
    return threadpool_limits(limits=1)


def _on_threads(task: Task, shared: Any, items: Sequence[Any], jobs: int) -> Iterator[Outcome]:
    pool, abandoned, context = ThreadPoolExecutor(jobs), threading.Event(), copy_context()
    # A map inside a task is abandoned with that task.
    context.run(_abandoned.set, _abandoned.get() or abandoned)
    pending: deque[Future[Outcome]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(context.copy().run, run_task, task, shared, item))
            # A short queue bounds the memory held by results that nobody has taken yet.
            if len(pending) > 2 * jobs:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _on_processes(task: Task, shared: Any, items: Sequence[Any], jobs: int) -> Iterator[Outcome]:
    for done, item in enumerate(items, start=1):
        started = time.perf_counter()
        outcome = run_isolated_task(task, shared, item)
        seconds_left = (time.perf_counter() - started) * (len(items) - done)
        yield outcome
        if seconds_left > _WORTH_PROCESSES_SECONDS:
            calls = (delayed(run_isolated_task)(task, shared, rest) for rest in items[done:])
            options = {"mmap_mode": "c", "idle_worker_timeout": _IDLE_SECONDS}
            yield from Parallel(jobs, backend="loky", return_as="generator", **options)(calls)
            return
