import os
import socket
from concurrent.futures import CancelledError

import numpy as np
import pytest
import threadpoolctl

import geosae
from geosae.runtime import parallel
from geosae.runtime.notices import collect_warnings, warn
from geosae.runtime.parallel import parallel_map


def scaled(factor, item):
    if item == 3:
        warn("three")
    return factor * item


def process_and_threads(_, item):
    np.ones((2, 2)) @ np.ones((2, 2))
    return os.getpid(), max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())


def refusing(_, item):
    raise geosae.InputError(f"bad {item}")


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("kind", ["threads", "processes", "downloads"])
def test_results_and_warnings_arrive_in_order(kind, jobs):
    with geosae.workers(jobs), collect_warnings(forward=False) as messages:
        assert list(parallel_map(scaled, 2, range(20), kind=kind)) == list(range(0, 40, 2))
    assert messages == ["three"]


def test_long_work_goes_to_spawned_processes_with_one_thread_each(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_PROCESSES_SECONDS", 0)
    with geosae.workers(2):
        pids, threads = zip(
            *parallel_map(process_and_threads, None, range(6), kind="processes"), strict=True
        )
    assert os.getpid() not in pids[1:]
    assert set(threads) == {1}


def test_a_tasks_error_keeps_its_type():
    with geosae.workers(2), pytest.raises(geosae.InputError, match="bad 0"):
        list(parallel_map(refusing, None, range(4)))


def test_an_unreachable_scheduler_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(geosae.SourceError, match=address), geosae.workers(scheduler=address):
            pass


def test_a_failure_ends_the_tasks_that_wait():
    ended = []

    def task(_, item):
        if item == 0:
            parallel.pause(0.2)
            raise geosae.InputError("bad")
        with pytest.raises(CancelledError):
            parallel.pause(60)
        ended.append(item)

    with pytest.raises(geosae.InputError):
        list(parallel_map(task, None, range(2), kind="downloads"))
    assert ended == [1]
