"""Hand the tasks of one or more jobs to the actors, and deal with what goes wrong."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import ray

from semikhorn_actors.actors import Report
from semikhorn_actors.team import RETRIES, Member, Team
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.store.blocks import DamagedBlock
from semikhorn_dist.jobs.job import Job, Task
from semikhorn_dist.jobs.plan import plan

_MOST_REPAIRS = 3


class TaskFailed(RunError):
    """A task crashed or its actor kept dying. Other settings may fare better."""


class StationLost(RunError):
    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.number = number


@dataclass(eq=False)
class Work:
    """One job on its way."""

    job: Job
    rounds: list[list[Task]] = field(init=False)
    error: Exception | None = None

    def __post_init__(self) -> None:
        self.rounds = plan(self.job)

    @property
    def tasks(self) -> list[Task]:
        return [task for tasks in self.rounds for task in tasks]


class Pipeline:
    """Jobs share the blocks that have the same key, and no block is made twice."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.done: set[str] = set()
        self.reports: list[tuple[Task, Report]] = []
        self.active: list[Work] = []
        self._running: dict[Any, tuple[Task, Member, int]] = {}
        self._repairs: Counter[str] = Counter()

    def start(self, job: Job) -> Work:
        self.active.append(Work(job))
        return self.active[-1]

    def advance(self, seconds: float = 0.2) -> list[Work]:
        """Hand out what can be done, wait briefly for an answer, and return the work that has ended."""
        for work in self.active:
            self._dispatch(work)
        if self._running:
            for reference in ray.wait(list(self._running), timeout=seconds)[0]:
                self._collect(reference)
        for reference, (task, member, _) in list(self._running.items()):
            if member.silence() > self.team.patience:
                del self._running[reference]
                self._give_up(task, member, f"has not answered for {self.team.patience:g} s")
        ended = [work for work in self.active if work.error or not self._next_round(work)]
        self.active = [work for work in self.active if work not in ended]
        return ended

    def _next_round(self, work: Work) -> list[Task]:
        rounds = ([task for task in tasks if task.key not in self.done] for tasks in work.rounds)
        return next(filter(None, rounds), [])

    def _dispatch(self, work: Work) -> None:
        tasks = self._next_round(work)
        for task in tasks:
            running = self._running.values()
            busy = [member for _, member, _ in running]
            member = next((m for m in self.team.able_to(task) if m not in busy), None)
            if member is None or any(other.key == task.key for other, _, _ in running):
                continue
            # The node's CPUs are shared among the actors there that can work at the same time.
            peers = {m for other in tasks for m in self.team.able_to(other) if m.node is member.node}
            threads = max(1, member.node.cpus // len(peers))
            if (
                sum(count for _, m, count in running if m.node is member.node) < member.node.cpus
                or task.role == "solver"
            ):
                self._running[member.handle.work.remote(work.job, task, threads)] = task, member, threads

    def _collect(self, reference: Any) -> None:
        task, member, _ = self._running.pop(reference)
        try:
            self.reports.append((task, ray.get(reference)))
            self.done.add(task.key)
        except ray.exceptions.RayTaskError as error:
            cause = error.cause
            if isinstance(cause, DamagedBlock) and self._repairs[cause.args[0]] < _MOST_REPAIRS:
                self._repairs[cause.args[0]] += cause.args[0] in self.done
                self.done.discard(cause.args[0])
            elif isinstance(cause, InputError | RunError):
                self._fail(task, cause)
            else:
                self._fail(task, TaskFailed(f"On {member.node.name}, {member.name} failed in {task.step}: {cause!r}"))
        except ray.exceptions.RayError as error:
            self._give_up(task, member, f"failed despite {RETRIES} retries ({type(error).__name__})")

    def _give_up(self, task: Task, member: Member, what: str) -> None:
        member.dismiss()
        message = f"On {member.node.name}, {member.name} {what}. Finished blocks are kept: repeat the command to resume"
        if task.station is None:
            self._fail(task, TaskFailed(f"{message}."))
        else:
            self._fail(task, StationLost(f"{message}, or give --skip-lost-stations.", task.station))

    def _fail(self, task: Task, error: Exception) -> None:
        for work in self.active:
            if any(task.key == own.key for own in work.tasks):
                work.error = error
