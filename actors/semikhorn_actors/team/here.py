"""A team without Ray, whose actors work in turn in this process."""

from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from semikhorn_actors.machine.capacity import this_machine
from semikhorn_actors.team.actors import Actor, FusionActor, ShardWorker, SolverActor, StationActor
from semikhorn_actors.team.placement import Node
from semikhorn_actors.team.team import Team
from semikhorn_dist.data import StationData
from semikhorn_dist.io.station_source import StationSource


@dataclass(eq=False)
class _MemberHere:
    node: Node
    actor: Actor

    def ask(self, method: str, *arguments: Any) -> Future[Any]:
        answer: Future[Any] = Future()
        answer.set_result(getattr(self.actor, method)(*arguments))
        return answer

    def silence(self) -> float:
        return 0.0

    def dismiss(self) -> None:
        """Do nothing: an actor in this process always answers, and so is never dismissed."""


def team_here(store: str, sources: list[StationSource], opened: dict[int, StationData]) -> Team:
    node = this_machine()
    stations = StationActor(store, False, sources, opened)
    actors = (
        stations,
        FusionActor(store, False),
        SolverActor(store, False),
        ShardWorker(store, False),
    )
    # Load the libraries now, or a study's thread for Ax would import them at the same time as the actors.
    for actor in actors:
        actor.load()
    host, fusion, solver, shard = (_MemberHere(node, actor) for actor in actors)
    return Team(
        {source.number: host for source in sources},
        fusion,
        [solver],
        [shard],
        float("inf"),
        lambda: stations.respondent,
    )
