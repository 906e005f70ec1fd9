"""Who does the service's work: hosts of stations, fusion and trackers, whether in this process or as actors."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from semikhorn_dist.data import StationData
from semikhorn_dist.errors import RunError
from semikhorn_dist.library.model import Model
from semikhorn_dist.library.tracking import Follower
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.station.observing.matching import as_fitted
from semikhorn_dist.station.observing.observer import Observation, Observer, observe

Work = Callable[..., Any]


class Lost(RunError):
    """The member has died, or is starting anew."""


class Member(Protocol):
    @property
    def is_ready(self) -> bool: ...

    def ask(self, *arguments: Any) -> Awaitable[Any]:
        """Have it do its work. Calls are worked on in the order in which they were made."""


@dataclass(frozen=True)
class Crew:
    hosts: list[tuple[list[int], Member]]
    """Each with the places in the job of its stations."""
    fusion: Member
    trackers: list[Member]


def work_of_host(model: Model, places: Sequence[int]) -> Work:
    return partial(_observed, [model.observers[place] for place in places])


def work_of_fusion(model: Model) -> Work:
    return model.comparer.compare


def work_of_tracker(model: Model) -> Work:
    return Follower.of(model).follow


def _observed(observers: list[Observer], stations: list[StationData]) -> list[Observation]:
    fitted = [as_fitted(station, each.shape, each.metric) for station, each in zip(stations, observers, strict=True)]
    return observe(observers, fitted, slice(0, stations[0].samples))


def crew_here(model: Model, thread: ThreadPoolExecutor) -> Crew:
    """All on one ``thread`` beside the server's."""
    places = [*range(len(model.observers))]
    host, fusion, tracker = work_of_host(model, places), work_of_fusion(model), work_of_tracker(model)
    return Crew([(places, _Here(host, thread))], _Here(fusion, thread), [_Here(tracker, thread)])


@dataclass(frozen=True)
class _Here:
    work: Work
    thread: ThreadPoolExecutor
    is_ready: bool = True

    def ask(self, *arguments: Any) -> Awaitable[Any]:
        return asyncio.get_running_loop().run_in_executor(self.thread, self._do, arguments)

    def _do(self, arguments: tuple[Any, ...]) -> Any:
        with using_threads():
            return self.work(*arguments)
