"""Start the live actors, and start them anew when they die."""

import asyncio
import logging
import pickle
from collections.abc import Awaitable
from functools import partial
from typing import Any

import ray

from semikhorn_actors.live.actors import LiveStation, LiveTracker
from semikhorn_actors.team.nodes import live_nodes
from semikhorn_actors.team.on_ray import near, place_of
from semikhorn_actors.team.placement import cpu_shares, seats, spans
from semikhorn_dist.io.station_source import StationSource
from semikhorn_dist.live.venue import Venue
from semikhorn_dist.live.workers import Lost, Worker, Workers, work_of_host, work_of_tracker

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 10.0
"""The time after which an actor that has not answered is killed and restarted."""
_MOST_TRACKERS = 16
"""The most trackers. One server process cannot keep more of them busy."""


def workers_on_ray(venue: Venue) -> Workers:
    """Start a tracker for each CPU, and a host for each station that reports channels and has a node of its own."""
    nodes, places = live_nodes(), {shape.number: place for place, shape in enumerate(venue.stations)}
    hosts = list[tuple[list[int], Worker]]()
    for seat in seats([StationSource("", number) for number in places], nodes):
        if venue.model and venue.has_channels and (number := seat.sources[0].number) in seat.node.stations:
            work = work_of_host(venue.model, own := [places[number]])
            hosts.append((own, _Worker(LiveStation, spans([number]), pickle.dumps(work), place_of(seat))))
    shares, tracking = cpu_shares(nodes)[:_MOST_TRACKERS], pickle.dumps(work_of_tracker(venue.known))
    return Workers(hosts, [_Worker(LiveTracker, f"tracker {n}", tracking, near(node)) for n, node in enumerate(shares)])


class _Worker:
    """A handle on an actor, which restarts the actor when it is lost.

    The first call, which loads the kernels, is repeated on each new actor before that counts as ready.
    """

    def __init__(self, kind: type, name: str, work: bytes, place: dict[str, Any]) -> None:
        remote: Any = ray.remote(kind)
        # Ray's head would keep a record of every call, and grow by some ten megabytes a minute.
        self._create = partial(remote.options(num_cpus=0, enable_task_events=False, **place).remote, work)
        self._name, self._handle, self.is_ready = name, self._create(), True
        self._first: bytes | None = None
        self._restart: asyncio.Task[None] | None = None

    def ask(self, *arguments: Any) -> Awaitable[Any]:
        question, patience = pickle.dumps(arguments), self._first and _PATIENCE_SECONDS
        self._first = self._first or question
        return self._answer(
            self._handle, self._handle.work.remote(question) if self.is_ready else None, patience or None
        )

    async def _answer(self, handle: Any, answer: Any, patience: float | None) -> Any:
        if answer is None:
            raise Lost
        try:
            return pickle.loads(await asyncio.wait_for(asyncio.wrap_future(answer.future()), patience))
        except ray.exceptions.RayTaskError as error:
            raise RuntimeError(repr(error.cause)) from None
        except (ray.exceptions.RayError, TimeoutError) as error:
            if self.is_ready and handle is self._handle:
                log.warning(
                    f"Warning: The actor of {self._name} was lost, and starts anew. Until then, positions are "
                    "missing or less accurate."
                )
                self.is_ready, self._restart = False, asyncio.create_task(self._start_anew())
            raise Lost(f"The actor of {self._name} did not start: {error}") from None

    async def _start_anew(self) -> None:
        while not self.is_ready:
            ray.kill(self._handle)
            self._handle = self._create()
            try:
                await self._handle.work.remote(self._first)
                self.is_ready = True
            except ray.exceptions.RayError:
                await asyncio.sleep(1)
