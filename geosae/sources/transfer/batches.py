"""Many downloads at once, on this machine's threads or on a cluster."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from geosae.errors import SourceError
from geosae.runtime.parallel import parallel_map
from geosae.sources.access import Access, Meter, current_access, using
from geosae.sources.transfer.store import NotCachedError, downloads_folder

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Out = TypeVar("Out")


def fetch_each(
    task: Callable[[Shared, Item], Out], shared: Shared, items: Iterable[Item], label: str
) -> list[Out]:
    """Run downloads side by side. Offline, the error lists what all of them lack."""
    # A worker on another machine knows neither this run's settings nor its cache.
    settings = replace(current_access(), store=downloads_folder().resolve())
    bundle = (task, shared, settings)
    outcomes = []
    for outcome, uncounted in parallel_map(_one, bundle, items, kind="downloads", label=label):
        settings.meter.add(uncounted, label)
        outcomes.append(outcome)
    return _unless_missing(outcomes)


def gather(steps: Iterable[Callable[[], Out]]) -> list[Out]:
    """Run `steps` in turn. Offline, the error lists what all of them lack."""
    return _unless_missing([_attempt(step) for step in steps])


def _one(bundle: tuple[Callable[[Any, Any], Any], Any, Access], item: Any) -> tuple[Any, int]:
    """The task's outcome, and the bytes that the run's own meter has not seen."""
    task, shared, settings = bundle
    meter = settings.meter
    if not (settings.store and settings.store.is_dir()):
        raise SourceError(
            f"A worker cannot see the cache in {settings.store}. Set GEOSAE_CACHE to a folder "
            "that has the same path on this machine and on every worker."
        )
    own = Meter(meter.limit, meter.used) if meter.is_copy else meter
    with using(replace(settings, meter=own)):
        return _attempt(partial(task, shared, item)), own.used - meter.used if meter.is_copy else 0


def _attempt(step: Callable[[], Out]) -> Out | NotCachedError:
    try:
        return step()
    except NotCachedError as error:
        return error


def _unless_missing(outcomes: list[Any]) -> list[Any]:
    lacking = [outcome for outcome in outcomes if isinstance(outcome, NotCachedError)]
    if lacking:
        raise NotCachedError([part for error in lacking for part in error.missing])
    return outcomes
