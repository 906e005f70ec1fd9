"""The actors of one session, however they are reached."""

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
    """One actor."""

    node: Node

    def ask(self, method: str, *arguments: Any) -> Future[Any]:
        """Call one of its methods. The answer is an exception only if the actor kept dying."""

    def silence(self) -> float:
        """For how many seconds it has given no sign of life, not counting its start."""

    def dismiss(self) -> None:
        """End it. The next question starts it anew."""


@dataclass(frozen=True)
class Team:
    stations: dict[int, Member]
    """By station number. Several may share a member, and one that found no node has none."""
    fusion: Member
    solvers: list[Member]
    shards: list[Member]
    """One for each CPU."""
    patience: float
    """The seconds of silence after which a member is given up."""
    reach: Callable[[], Reach]
    """It gives the way by which a solver reaches the stations, as they are now."""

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
