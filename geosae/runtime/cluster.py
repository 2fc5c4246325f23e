"""The executor for a Dask cluster."""

import pickle
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from geosae.errors import SourceError
from geosae.runtime.extras import require
from geosae.runtime.parallel import Kind, Outcome, Task, run_isolated_task

_CONNECT_SECONDS = 5
_WAIT_FOR_WORKERS_SECONDS = 20
_TASKS_AHEAD_PER_THREAD = 3


@dataclass(frozen=True)
class _Parcel:
    """Content that Dask neither searches for tasks nor unpacks. A worker unpacks it once."""

    packed: bytes

    @classmethod
    def of(cls, content: Any) -> Self:
        return cls(require("cloudpickle", "dask").dumps(content))

    @cached_property
    def content(self) -> Any:
        return pickle.loads(self.packed)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Parcel, (self.packed,)

    def __sizeof__(self) -> int:
        return len(self.packed)


@dataclass(frozen=True)
class DaskExecutor:
    """The workers of a `distributed.Client`."""

    client: Any

    def map(self, task: Task, shared: Any, items: Sequence[Any], kind: Kind) -> Iterator[Outcome]:
        """Yield each item's result with its warnings."""
        distributed = require("distributed", "dask")
        # Submitted, not scattered: the scheduler can then restore it when a worker dies.
        sent = self.client.submit(_hold, _Parcel.of((task, shared)), pure=False)
        ahead = _TASKS_AHEAD_PER_THREAD * max(1, sum(self.client.nthreads().values()))
        pending: deque[Any] = deque()
        # Dask's memory manager would drop a worker's copy whenever that worker is idle.
        if managed := self.client.amm.running():
            self.client.amm.stop()
        try:
            for item in items:
                pending.append(self.client.submit(_run, sent, _Parcel.of(item), pure=False))
                if len(pending) > ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except distributed.KilledWorker as error:
            raise SourceError(
                "One task stopped several Dask workers in turn, most likely for lack of memory. "
                "Give each worker more memory or fewer threads."
            ) from error
        finally:
            self.client.cancel([sent, *pending])
            if managed:
                self.client.amm.start()


@contextmanager
def connect(scheduler: Any) -> Iterator[DaskExecutor]:
    """An executor on a client, which is left open, or on a scheduler's address."""
    if not isinstance(scheduler, str):
        yield DaskExecutor(scheduler)
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SourceError(
            f"Cannot reach a Dask scheduler at {scheduler}. Check the address (such as "
            "tcp://HOST:8786) and that `dask scheduler` runs there, or leave out --scheduler to "
            "use this machine."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_SECONDS)
        except TimeoutError as error:
            raise SourceError(
                f"The Dask scheduler at {scheduler} has no workers. "
                f"Start some with: dask worker {scheduler} --nworkers auto --nthreads 1"
            ) from error
        yield DaskExecutor(client)


def _hold(parcel: _Parcel) -> _Parcel:
    return parcel


def _run(sent: _Parcel, item: _Parcel) -> Outcome:
    task, shared = sent.content
    return run_isolated_task(task, shared, item.content)
