"""Hand the tasks of one or more jobs to the actors, and deal with what goes wrong."""

from collections import Counter, defaultdict
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any

from semikhorn_actors.team.actors import Crash, Report
from semikhorn_actors.team.team import RETRIES, Member, Team
from semikhorn_dist.errors import RunError
from semikhorn_dist.io.store.blocks import DamagedBlock
from semikhorn_dist.jobs.job import Job, Role, Task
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
    """A job in progress: its rounds of tasks, and the error that ended it, if any."""

    job: Job
    rounds: list[list[Task]] = field(init=False)
    error: Exception | None = None

    def __post_init__(self) -> None:
        self.rounds = plan(self.job)

    @property
    def tasks(self) -> list[Task]:
        return [task for tasks in self.rounds for task in tasks]


@dataclass(frozen=True)
class _Call:
    """What an actor was handed at once: one task, or the same task for each of its stations."""

    member: Member
    tasks: list[Task]
    threads: int
    consulted: tuple[int, ...] = ()
    """The numbers of the stations that a user's whole method queries during this call."""

    @property
    def role(self) -> Role:
        return self.tasks[0].role


class Pipeline:
    """Runs the tasks of jobs on a team of actors. Jobs share blocks with the same key, so none is computed twice."""

    def __init__(self, team: Team) -> None:
        self.team = team
        self.done: set[str] = set()
        self.reports: list[tuple[Task, Report]] = []
        self.active: list[Work] = []
        self._running: dict[Future[Any], _Call] = {}
        self._singled_out: set[str] = set()
        self._repairs: Counter[str] = Counter()
        self._losses: Counter[str] = Counter()

    def start(self, job: Job) -> Work:
        self.active.append(Work(job))
        return self.active[-1]

    def advance(self, seconds: float = 0.2) -> list[Work]:
        """Hand out what can be done, wait briefly for an answer, and return the work that has ended."""
        for work in self.active:
            self._dispatch(work)
        for answer in wait(self._running, seconds, "FIRST_COMPLETED").done:
            self._collect(self._running.pop(answer), answer)
        for answer, call in list(self._running.items()):
            if call.member.silence() > self.team.patience:
                self._give_up(self._running.pop(answer), f"has not answered for {self.team.patience:g} s")
            elif silent := [b for b in call.consulted if self.team.stations[b].silence() > self.team.patience]:
                self._lose_consulted(self._running.pop(answer), silent[0])
        ended = [work for work in self.active if work.error or not self._next_round(work)]
        self.active = [work for work in self.active if work not in ended]
        return ended

    def _next_round(self, work: Work) -> list[Task]:
        rounds = ([task for task in tasks if task.key not in self.done] for tasks in work.rounds)
        return next(filter(None, rounds), [])

    def _dispatch(self, work: Work) -> None:
        tasks = self._next_round(work)
        # A node's CPUs are shared among the actors there that can work at the same time.
        able = {(member, task.role) for task in tasks for member in self.team.able_to(task)}
        peers = Counter((member.node, role) for member, role in able)
        for batch in self._batches(tasks):
            running = self._running.values()
            busy = {call.member for call in running}
            member = next((m for m in self.team.able_to(batch[0]) if m not in busy), None)
            if member is None:
                continue
            node = member.node
            # Much of the solver's work is on one thread, so its CPUs do not count as taken.
            taken = sum(call.threads for call in running if call.member.node == node and call.role != "solver")
            has_rounds = batch[0].role == "solver" and work.job.method.is_whole
            consulted = tuple(station.number for station in work.job.stations) if has_rounds else ()
            call = _Call(member, batch, max(1, node.cpus // peers[node, batch[0].role]), consulted)
            if taken < max(1, node.cpus) or call.role == "solver":
                reach = self.team.reach() if has_rounds else None
                self._running[member.ask("work", work.job, batch, call.threads, reach)] = call

    def _batches(self, tasks: list[Task]) -> list[list[Task]]:
        """Group the tasks that are not yet running into calls. The same step for an actor's stations is one call."""
        under_way = {task.key for call in self._running.values() for task in call.tasks}
        batches = defaultdict[object, list[Task]](list)
        for task in tasks:
            if task.key not in under_way:
                alone = task.station is None or task.key in self._singled_out
                batches[task.key if alone else (*self.team.able_to(task), task.step, task.part)].append(task)
        return list(batches.values())

    def _collect(self, call: _Call, answer: Future[Any]) -> None:
        if error := answer.exception():
            self._losses[key := call.tasks[0].key] += 1
            # Ray has already retried a call to an actor. It does not retry shards, so a lost one is dispatched again.
            if call.role == "shard" and self._losses[key] <= RETRIES:
                return None
            return self._give_up(call, f"failed despite {RETRIES} retries ({type(error).__name__})")
        for task, outcome in zip(call.tasks, answer.result(), strict=False):
            if isinstance(outcome, Report):
                self.reports.append((task, outcome))
                self.done.add(task.key)
            elif isinstance(outcome, DamagedBlock) and self._repairs[outcome.args[0]] < _MOST_REPAIRS:
                self._repairs[outcome.args[0]] += outcome.args[0] in self.done
                self.done.discard(outcome.args[0])
            elif isinstance(outcome, Crash):
                self._fail(task, TaskFailed(f"{_who(call.member, task)} failed in {task.step}: {outcome}"))
            else:
                self._fail(task, outcome)

    def _give_up(self, call: _Call, what: str) -> None:
        call.member.dismiss()
        task = call.tasks[0]
        message = f"{_who(call.member, task)} {what}. Finished blocks are kept: repeat the command to resume"
        if len(call.tasks) > 1:
            # A new actor takes these tasks one by one, so that only the station at fault is lost.
            self._singled_out.update(task.key for task in call.tasks)
        elif task.role != "station" or task.station is None:
            self._fail(task, TaskFailed(f"{message}."))
        else:
            self._fail(task, StationLost(f"{message}, or give --skip-lost-stations.", task.station))

    def _lose_consulted(self, call: _Call, number: int) -> None:
        """Fail a solver's call because a station that it queries is silent. It would otherwise wait for ever."""
        host = self.team.stations[number]
        call.member.dismiss()
        host.dismiss()
        message = (
            f"On {host.node.name}, station {number} has not answered for {self.team.patience:g} s. Repeat the command, "
            "or give --skip-lost-stations."
        )
        self._fail(call.tasks[0], StationLost(message, number))

    def _fail(self, task: Task, error: Exception) -> None:
        for work in self.active:
            if any(task.key == own.key for own in work.tasks):
                work.error = error


def _who(member: Member, task: Task) -> str:
    names = {
        "station": f"station {task.station}",
        "fusion": "fusion",
        "solver": "the solver",
        "shard": f"shard {task.part}",
    }
    return f"On {member.node.name}, {names[task.role]}"
