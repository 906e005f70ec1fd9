"""Which actor stands on which node, and whether it still answers."""

import time
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from semikhorn_actors import capacity
from semikhorn_actors.actors import FusionActor, SolverActor, StationActor
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.station_source import Outline, StationSource
from semikhorn_dist.io.store.blocks import BlockStore
from semikhorn_dist.io.store.dataset import is_dataset
from semikhorn_dist.jobs.job import Job, Task

RETRIES = 4
_PING_SECONDS = 1.0
_STARTED_AT_ONCE = 8


@dataclass(frozen=True)
class Node:
    id: str
    name: str
    resources: dict[str, float]

    @property
    def cpus(self) -> int:
        return max(1, int(self.resources.get("CPU", 0)))


def live_nodes() -> list[Node]:
    """The nodes, those with the most CPUs first."""
    nodes = [
        Node(node["NodeID"], f"{node['NodeManagerHostname']} ({node['NodeID'][:8]})", node["Resources"])
        for node in ray.nodes()
        if node["Alive"]
    ]
    return sorted(nodes, key=lambda node: (-node.resources.get("CPU", 0), node.id))


class Member:
    """One actor, started when it is first needed."""

    def __init__(self, name: str, node: Node, kind: type, *arguments: Any, resource: str | None = None) -> None:
        self.name, self.node = name, node
        self._kind, self._arguments, self._resource = kind, arguments, resource
        self._handle: Any = None
        self._ping: Any = None
        self._asked = 0.0

    @property
    def handle(self) -> Any:
        if self._handle is None:
            place: dict[str, Any] = {"scheduling_strategy": NodeAffinitySchedulingStrategy(self.node.id, soft=True)}
            if self._resource:
                place = {"resources": {self._resource: 0.001}}
            # An actor would keep a reserved CPU for life, and five stations could not start on two cores.
            # So none is reserved, and the pipeline shares out each node's CPUs task by task.
            options = {"num_cpus": 0, "max_restarts": -1, "max_task_retries": RETRIES, "max_concurrency": 3}
            self._handle = ray.remote(self._kind).options(**options, **place).remote(*self._arguments)
        return self._handle

    def silence(self) -> float:
        """For how many seconds a ping has gone unanswered."""
        now = time.monotonic()
        if self._ping is None:
            self._ping, self._asked = self.handle.ping.options(max_task_retries=-1).remote(), now
        if not ray.wait([self._ping], timeout=0)[0]:
            return now - self._asked
        if now - self._asked > _PING_SECONDS:
            self._ping = None
        return 0.0

    def dismiss(self) -> None:
        if self._handle is not None:
            ray.kill(self._handle)
        self._handle = self._ping = None


class Team:
    """A station stands on the node that has the resource ``station:NUMBER``; the others are spread."""

    def __init__(self, store: BlockStore, sources: list[StationSource], solvers: int, patience: float) -> None:
        self.store, self.patience, self.nodes = store, patience, live_nodes()
        self._sources = sources
        workers = [node for node in self.nodes if node.resources.get("CPU")] or self.nodes
        self.stations: dict[int, Member] = {}
        for place, source in enumerate(sources):
            resource = f"station:{source.number}"
            home = next((node for node in self.nodes if resource in node.resources), None)
            self.stations[source.number] = Member(
                f"station {source.number}",
                home or workers[place % len(workers)],
                StationActor,
                store.location,
                source,
                resource=resource if home else None,
            )
        self.fusion = Member("fusion", workers[0], FusionActor, store.location)
        seats = sorted(((seat, node) for node in workers for seat in range(node.cpus)), key=lambda pair: pair[0])
        self.solvers = [
            Member("the solver", seats[number % len(seats)][1], SolverActor, store.location)
            for number in range(solvers)
        ]

    def able_to(self, task: Task) -> list[Member]:
        if task.station is not None:
            return [self.stations[task.station]]
        return [self.fusion] if task.role == "fusion" else self.solvers

    def warm_up(self) -> None:
        """Start the first actors at once, so that they load their libraries while others work."""
        for member in [*list(self.stations.values())[:_STARTED_AT_ONCE], self.fusion, *self.solvers]:
            member.handle.load.remote()

    def outlines(self) -> dict[int, Outline | None]:
        """Have each station check its own file. None for one that does not answer."""
        asked = {number: member.handle.outline.remote() for number, member in self.stations.items()}
        return {number: self._outline(self.stations[number], answer) for number, answer in asked.items()}

    def _outline(self, member: Member, answer: Any) -> Outline | None:
        while not ray.wait([answer], timeout=0.2)[0]:
            if member.silence() > self.patience:
                return None
        try:
            return ray.get(answer)
        except InputError as error:
            raise InputError(f"On {member.node.name}, {member.name}: {getattr(error, 'cause', error)}") from None
        except ray.exceptions.RayActorError:
            return None

    def check_memory(self, job: Job) -> None:
        for node in self.nodes:
            stations, solvers = (sum(m.node is node for m in kind) for kind in (self.stations.values(), self.solvers))
            if stations or solvers:
                capacity.check_memory(job, node.name, node.resources["memory"], node.cpus, stations, solvers)

    def check_sight(self, datasets: bool) -> None:
        """Refuse to start if a node cannot see the store, or, with ``datasets``, a station's its dataset."""
        header = self.store.header()
        needed = {self.stations[s.number].node.id: s.location for s in self._sources if datasets and s.own_file is None}
        look = ray.remote(num_cpus=0)(_unseen)
        answers = [
            look.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node.id, soft=False)).remote(
                self.store.location, header, needed.get(node.id)
            )
            for node in self.nodes
        ]
        for node, answer in zip(self.nodes, answers, strict=True):
            try:
                unseen = ray.get(answer, timeout=self.patience)
            except ray.exceptions.RayTaskError as error:
                raise RunError(f"The node {node.name} cannot run Semikhorn: {error.cause}") from None
            except ray.exceptions.RayError:
                continue  # A node that has just died is dealt with like one that dies later.
            if unseen:
                raise InputError(
                    f"The node {node.name} cannot see {unseen}. Use a folder that all nodes share, or a URL "
                    "such as s3://bucket/run."
                )


def _unseen(store: str, header: dict[str, Any] | None, dataset: str | None) -> str | None:
    try:
        if BlockStore(store).header() != header:
            return f"the store {store}"
    except (InputError, RunError) as error:
        return f"the store {store} ({error})"
    return None if dataset is None or is_dataset(dataset) else f"the dataset {dataset}"
