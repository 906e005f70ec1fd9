"""A team of Ray actors, and whether each still answers."""

import logging
import math
import time
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import Any, cast

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from semikhorn_actors.team.actors import FusionActor, ShardWorker, SolverActor, StationActor
from semikhorn_actors.team.helpers import HelpersOnRay
from semikhorn_actors.team.placement import NO_GPU, Node, Seat, cpu_shares, seats
from semikhorn_actors.team.rounds import ReachOnRay
from semikhorn_actors.team.team import RETRIES, START_SECONDS, Member, Team
from semikhorn_dist.io.station_source import StationSource
from semikhorn_dist.numerics.sharing import in_turn
from semikhorn_dist.parts.method import Method

log = logging.getLogger(__name__)

_PING_SECONDS = 1.0
# An actor would keep a reserved CPU for life, and five stations could not start on two cores. So none is
# reserved, and the pipeline shares out each node's CPUs task by task.
_OPTIONS = {"num_cpus": 0, "max_restarts": -1, "max_task_retries": RETRIES}


class _MemberOnRay:
    """A Ray actor in a team. It starts at once, and is restarted by the first call after its dismissal."""

    def __init__(self, node: Node, place: dict[str, Any], kind: type, store: str, *arguments: Any) -> None:
        self.node = node
        remote: Any = ray.remote(kind)
        self._create = partial(remote.options(**_OPTIONS, **place).remote, store, True, *arguments)
        self._handle: Any = None
        self._loaded: Any = None
        self._ping: Any = None
        self._asked = self._started = 0.0
        self.handle()

    def ask(self, method: str, *arguments: Any) -> Future[Any]:
        return getattr(self.handle(), method).remote(*arguments).future()

    def silence(self) -> float:
        actor, now = self.handle(), time.monotonic()
        if now - self._started < START_SECONDS and not _answered(self._loaded):
            return 0.0
        if self._ping is None:
            self._ping, self._asked = actor.ping.options(max_task_retries=-1).remote(), now
        if not _answered(self._ping):
            return now - self._asked
        if now - self._asked > _PING_SECONDS:
            self._ping = None
        return 0.0

    def dismiss(self) -> None:
        if self._handle is not None:
            ray.kill(self._handle)
        self._handle = self._ping = None

    def handle(self) -> Any:
        """Return the actor's handle, starting the actor if there is none. A new actor loads its libraries at once."""
        if self._handle is None:
            self._handle, self._started = self._create(), time.monotonic()
            self._loaded = self._handle.load.remote()
        return self._handle


@dataclass(eq=False)
class _TasksOnRay:
    """A team member that stands for one CPU and runs each call as a Ray task. The pipeline repeats lost tasks."""

    node: Node
    store: str

    def ask(self, method: str, *arguments: Any) -> Future[Any]:
        task: Any = _shard.options(num_cpus=min(1, self.node.cpus), name="shard", **near(self.node))
        return task.remote(self.store, method, *arguments).future()

    def silence(self) -> float:
        return 0.0

    def dismiss(self) -> None:
        """Do nothing: there is no actor to end."""


@ray.remote(max_retries=0)
def _shard(store: str, method: str, *arguments: Any) -> Any:
    return getattr(ShardWorker(store, True), method)(*arguments)


def _answered(question: Any) -> bool:
    return bool(ray.wait([question], timeout=0)[0])


def team_on_ray(
    store: str, sources: list[StationSource], solvers: int, nodes: list[Node], patience: float, method: Method
) -> Team:
    """Start the actors at once, so that they load their libraries while others work."""
    seated, shares = seats(sources, nodes), cpu_shares(nodes)
    with_gpus = [node for node in shares if node.gpus] or shares
    fusing = (with_gpus if method.asks_for_gpu("fuse") else shares)[0]
    solving = [*islice(cycle(with_gpus if method.asks_for_gpu("embed", "method") else shares), solvers)]
    asking = {
        StationActor: [seat.node for seat in seated] * method.asks_for_gpu("features", "distance", "codec", "method"),
        FusionActor: [fusing] * method.asks_for_gpu("fuse", "codec"),
        SolverActor: solving * method.asks_for_gpu("embed", "method"),
    }
    askers = Counter(node for own in asking.values() for node in own)
    if askers and not any(node.gpus for node in askers):
        log.warning(NO_GPU)

    def member(node: Node, place: dict[str, Any], kind: type, *arguments: Any) -> Member:
        # Actors that ask for a GPU share their node's evenly. Each solver may have a query open at a station, which
        # takes one of that actor's threads.
        gpus = 1000 // math.ceil(askers[node] / node.gpus) / 1000 if node.gpus and asking[kind] else 0
        return _MemberOnRay(node, place | {"num_gpus": gpus, "max_concurrency": 2 + solvers}, kind, store, *arguments)

    stations: dict[int, Member] = {}
    for seat in seated:
        host = member(seat.node, place_of(seat), StationActor, seat.sources)
        stations |= {source.number: host for source in seat.sources}
    # The solver's pieces become Ray tasks only with several nodes and one solver. On one node its own threads use the
    # CPUs, and the trials of a study use them all.
    cpus = tuple(node.cpus for node in nodes if node.cpus)
    helpers = HelpersOnRay(cpus) if len(cpus) > 1 and solvers == 1 else in_turn
    return Team(
        stations,
        member(fusing, near(fusing), FusionActor),
        [member(node, near(node), SolverActor, helpers) for node in solving],
        [_TasksOnRay(node, store) for node in shares],
        patience,
        lambda: ReachOnRay({number: cast(_MemberOnRay, host).handle() for number, host in stations.items()}),
    )


def place_of(seat: Seat) -> dict[str, Any]:
    """Return Ray's placement options for a station actor.

    A node's ``station:N`` resource is preferred to its id, which changes when the node restarts.
    """
    number = seat.sources[0].number
    return (
        {"resources": {f"station:{number}": 0.001}} if number in seat.node.stations else near(seat.node, seat.movable)
    )


def near(node: Node, movable: bool = True) -> dict[str, Any]:
    """Return Ray's options that place an actor on this node, or elsewhere if it is ``movable`` and the node is gone.

    They ask for a byte of memory, since Ray puts a movable actor that asks for no resource on a random node.
    """
    return {"scheduling_strategy": NodeAffinitySchedulingStrategy(node.id, soft=movable), "memory": 1}
