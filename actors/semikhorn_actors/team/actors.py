"""The three kinds of actor. Each does tasks, writes their blocks to the store and returns short reports.

An actor keeps nothing that is not in the store, so Ray can restart it anywhere at any time. A user's whole method,
which queries the stations in rounds, begins again if one of them has lost its state. The mathematics is imported in the
actor's own process, and only what its role needs.
"""

import os
import pickle
import socket
import threading
import time
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from semikhorn_actors.machine.memory import loading_libraries, return_memory
from semikhorn_actors.runtime import REAL_HOME
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.store.blocks import BlockStore
from semikhorn_dist.jobs.job import Job, Task
from semikhorn_dist.numerics.compiling import timing_compiler
from semikhorn_dist.numerics.sharing import Helpers, Spent, in_turn, sharing
from semikhorn_dist.parts.code import Code
from semikhorn_dist.parts.rounds import Reach, Respondent

if TYPE_CHECKING:
    from semikhorn_dist.data import StationData
    from semikhorn_dist.io.station_source import Outline, StationSource

MODULES = (
    __name__,
    "semikhorn_dist.io.station_source",
    "semikhorn_dist.station.tasks",
    "semikhorn_dist.methods.task",
    "semikhorn_dist.methods.auto",
)
"""The modules that the actors import, which the fork server loads ahead of them."""

_LONG_TASK_SECONDS = 0.5


class Crash(RunError):
    """An unexpected error, turned into text because the exception itself might not be picklable."""


def _portable(error: Exception) -> InputError | RunError:
    return error if isinstance(error, InputError | RunError) else Crash(repr(error))


@dataclass(frozen=True)
class Report:
    node: str
    node_id: str
    """Ray's id of the node. Empty without Ray."""
    threads: int
    started: float
    ended: float
    compiling: float
    """The seconds between ``started`` and ``ended`` that went into compiling kernels."""
    is_reused: bool
    """Whether the block was there already."""
    spent: Spent


class Actor:
    def __init__(self, store: str, on_ray: bool, helpers: Helpers = in_turn) -> None:
        self._node_id, self._helpers = "", helpers
        if on_ray:
            import ray

            os.environ["HOME"] = os.environ.get(REAL_HOME, os.environ.get("HOME", "/"))
            self._node_id = ray.get_runtime_context().get_node_id()
        self._store = BlockStore(store)
        self._importing = threading.Lock()

    def ping(self) -> None:
        """Show that the actor is alive. A second thread answers, even in the middle of a task."""

    def load(self) -> None:
        """Import the role's mathematics ahead of its first task."""
        with self._importing, loading_libraries():
            from semikhorn_dist.numerics.threads import wake_kernels

            self._worker_class()
            wake_kernels()

    def work(
        self, job: Job, tasks: list[Task], threads: int, reach: Reach | None = None
    ) -> list[Report | InputError | RunError]:
        """Do the tasks in turn and return a report for each. The first error ends the list.

        ``reach`` is the function through which a user's whole method queries the stations.
        """
        outcomes: list[Report | InputError | RunError] = []
        started = time.monotonic()
        try:
            for task in tasks:
                outcomes.append(self._do(job, task, threads, reach))
        except Exception as error:
            outcomes.append(_portable(error))
        if time.monotonic() - started > _LONG_TASK_SECONDS:
            return_memory()
        return outcomes

    def _do(self, job: Job, task: Task, threads: int, reach: Reach | None) -> Report:
        with self._importing:
            from semikhorn_dist.numerics.threads import using_threads

            worker = self._worker(task, reach)
        started = time.time()
        with sharing(self._helpers) as spent, timing_compiler() as timed:
            if not (is_reused := task.key in self._store):
                with using_threads(threads):
                    self._store[task.key] = worker.work(job, task, self._store)
        compiling = sum(timed)
        spent.own = max(0.0, spent.own - compiling)
        return Report(socket.gethostname(), self._node_id, threads, started, time.time(), compiling, is_reused, spent)

    def _worker_class(self) -> type:
        raise NotImplementedError

    def _worker(self, task: Task, reach: Reach | None) -> Any:
        return self._worker_class()()


class StationActor(Actor):
    """The only process that opens these stations' CSI. ``opened`` holds the data that is open already, by station."""

    def __init__(
        self, store: str, on_ray: bool, sources: list["StationSource"], opened: dict[int, "StationData"] | None = None
    ) -> None:
        super().__init__(store, on_ray)
        self._sources, self._opened = {source.number: source for source in sources}, dict(opened or {})
        self.respondent, self._answering = Respondent(self._data_of), threading.Lock()

    def answer(self, code: Code, pickled: bytes, numbers: list[int]) -> list[bytes] | InputError | RunError:
        """Answer one round of a whole method. ``code`` is imported first, so that the question can be unpickled."""
        try:
            with self._importing:
                from semikhorn_dist.numerics.threads import using_threads

                code.load()
            with self._answering, using_threads(1):
                return self.respondent(pickle.loads(pickled), numbers)
        except Exception as error:
            return _portable(error)

    def outline(self, number: int) -> "Outline | InputError | RunError":
        try:
            with self._importing:
                return self._sources[number].outline()
        except Exception as error:
            return _portable(error)

    def _worker_class(self) -> type:
        from semikhorn_dist.station.tasks import Station

        return Station

    def _worker(self, task: Task, reach: Reach | None) -> Any:
        assert task.station is not None
        return self._worker_class()(partial(self._data_of, task.station))

    def _data_of(self, number: int) -> "StationData":
        if number not in self._opened:
            self._opened[number] = self._sources[number].open()
        return self._opened[number]


class FusionActor(Actor):
    def _worker_class(self) -> type:
        from semikhorn_dist.fusion.tasks import Fusion

        return Fusion


class SolverActor(Actor):
    def _worker_class(self) -> type:
        from semikhorn_dist.methods.task import Solver

        return Solver

    def _worker(self, task: Task, reach: Reach | None) -> Any:
        return self._worker_class()(reach)


class ShardWorker(Actor):
    """Localises one shard of a long recording. On Ray it is no actor, but lives for one task."""

    def _worker_class(self) -> type:
        from semikhorn_dist.solver.shards import Shard

        return Shard
