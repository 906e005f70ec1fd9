"""The workers that turn batches into positions, whether in this process or as actors.

A tracker does all that its own devices' packets need, in one call. The exception is a station that has a node of its
own: its channels first go to a worker on that node, its host, which turns them into observations.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

from semikhorn_dist.errors import RunError
from semikhorn_dist.library.comparing import Ignored
from semikhorn_dist.library.model import Model
from semikhorn_dist.library.tracking import Follower, PosedFollower
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.solver.assess.watch import Signs
from semikhorn_dist.solver.placing.from_poses import PosedMap
from semikhorn_dist.solver.placing.located import Located
from semikhorn_dist.station.observing.matching import as_fitted
from semikhorn_dist.station.observing.observer import Observation, Observer, observe

Work = Callable[..., Any]
Seen = dict[int, Observation]
"""The observations of a batch, by the station's index in the job."""


class Lost(RunError):
    """The worker has died, or is starting anew."""


class Worker(Protocol):
    @property
    def is_ready(self) -> bool: ...

    def ask(self, *arguments: Any) -> Awaitable[Any]:
        """Call the worker's function with these arguments. Calls are worked on in the order in which they were made."""


@dataclass(frozen=True)
class Workers:
    hosts: list[tuple[list[int], Worker]]
    """Each host, after the indices in the job of its stations."""
    trackers: list[Worker]


class Tracked(NamedTuple):
    located: Located
    signs: Signs
    edition: int = 0
    """The edition of the ``PosedMap`` on which the packets were placed."""


def work_of_host(model: Model, places: Sequence[int]) -> Work:
    return partial(_observed, {place: model.observers[place] for place in places})


def work_of_tracker(known: Model | PosedMap) -> Work:
    """Return a tracker's function.

    That takes a batch, the hosts' observations of it, the stations to ignore, and a newer ``PosedMap`` or None.
    """
    return _OnFit(known) if isinstance(known, Model) else _OnPoses(known)


def _observed(observers: dict[int, Observer], batch: Batch) -> Seen:
    stations = batch.stations({place: each.shape for place, each in observers.items()})
    fitted = [as_fitted(own, each.shape, each.metric) for own, each in zip(stations, observers.values(), strict=True)]
    return dict(zip(observers, observe([*observers.values()], fitted, slice(0, len(batch.times.seconds))), strict=True))


class _OnFit:
    def __init__(self, model: Model) -> None:
        self._observers, self._follower = model.observers, Follower(model)

    def __call__(self, batch: Batch, seen: Seen, ignored: Ignored, _: None) -> Tracked:
        others = {place: each for place, each in enumerate(self._observers) if place not in seen}
        seen = seen | (_observed(others, batch) if others else {})
        return Tracked(*self._follower.follow([seen[place] for place in sorted(seen)], batch.times, ignored))


class _OnPoses:
    def __init__(self, known: PosedMap) -> None:
        self._follower = PosedFollower(known)

    def __call__(self, batch: Batch, _: Seen, ignored: Ignored, newer: PosedMap | None) -> Tracked:
        if newer and newer.edition != self._follower.known.edition:
            self._follower.move_to(newer)
        return Tracked(*self._follower.follow(batch.readings, batch.times, ignored), self._follower.known.edition)


def workers_here(known: Model | PosedMap, thread: ThreadPoolExecutor) -> Workers:
    """Return the workers for a service without Ray: one tracker, on a ``thread`` beside the server's."""
    return Workers([], [_Here(work_of_tracker(known), thread)])


@dataclass(frozen=True, eq=False)
class _Here:
    work: Work
    thread: ThreadPoolExecutor
    is_ready: bool = True

    def ask(self, *arguments: Any) -> Awaitable[Any]:
        return asyncio.get_running_loop().run_in_executor(self.thread, self._do, arguments)

    def _do(self, arguments: tuple[Any, ...]) -> Any:
        with using_threads():
            return self.work(*arguments)
