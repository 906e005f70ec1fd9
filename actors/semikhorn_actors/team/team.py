"""The actors of one session, behind one interface whether they run on Ray or in this process."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, Protocol

from semikhorn_actors.team.placement import Node
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.station_source import Outline
from semikhorn_dist.jobs.job import Task
from semikhorn_dist.parts.rounds import Reach

RETRIES = 4
START_SECONDS = 60.0
"""How long a new process may take to load its libraries on a busy node, before that counts as silence."""


class Member(Protocol):
    """The interface to one actor of a team."""

    node: Node

    def ask(self, method: str, *arguments: Any) -> Future[Any]:
        """Call a method of the actor. The future holds an exception only if the actor kept dying."""

    def silence(self) -> float:
        """Return the seconds for which the actor has not answered a ping, not counting its start-up."""

    def dismiss(self) -> None:
        """End the actor. The next call starts it anew."""


@dataclass(frozen=True)
class Team:
    stations: dict[int, Member]
    """Each station's actor, by station number. Several may share one, and a station without a node has none."""
    fusion: Member
    solvers: list[Member]
    shards: list[Member]
    """The workers for the shards of a long recording, one for each CPU."""
    patience: float
    """The seconds of silence after which a member is given up."""
    reach: Callable[[], Reach]
    """Returns the function through which a solver queries the stations' current actors."""

    @property
    def hosts(self) -> list[Member]:
        return list(dict.fromkeys(self.stations.values()))

    def able_to(self, task: Task) -> list[Member]:
        if task.role == "station" and task.station is not None:
            return [self.stations[task.station]]
        return {"fusion": [self.fusion], "solver": self.solvers, "shard": self.shards}[task.role]

    def outlines(self) -> dict[int, Outline]:
        """Have each station check its own file. Those that do not answer are left out."""
        found, waiting, asked = {}, list(self.stations), dict[Member, tuple[int, Future[Any]]]()
        while waiting or asked:
            # One question at a time leaves an actor a thread with which to answer pings.
            for number in list(waiting):
                if (member := self.stations[number]) not in asked:
                    asked[member] = number, member.ask("outline", number)
                    waiting.remove(number)
            wait([answer for _, answer in asked.values()], 0.2, "FIRST_COMPLETED")
            for member, (number, answer) in list(asked.items()):
                if answer.done() and not answer.exception():
                    if isinstance(outline := answer.result(), Exception):
                        kind = InputError if isinstance(outline, InputError) else RunError
                        raise kind(f"On {member.node.name}, station {number}: {outline}")
                    found[number] = outline
                elif answer.done() or member.silence() > self.patience:
                    member.dismiss()
                else:
                    continue
                del asked[member]
        return dict(sorted(found.items()))
