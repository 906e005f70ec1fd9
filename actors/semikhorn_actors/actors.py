"""The three kinds of actor. Each does a task, writes its block to the store and returns a short report.

An actor keeps nothing that is not in the store, so Ray can restart it anywhere at any time. The mathematics
is imported in the actor's own process, and only what its role needs.
"""

import os
import socket
import threading
import time
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import ray

from semikhorn_actors.memory import loading_libraries, return_memory
from semikhorn_actors.runtime import REAL_HOME
from semikhorn_dist.io.store.blocks import BlockStore
from semikhorn_dist.jobs.job import Block, Job, Task

if TYPE_CHECKING:
    from semikhorn_dist.data import StationData
    from semikhorn_dist.io.station_source import Outline, StationSource

_LONG_TASK_SECONDS = 0.5


@dataclass(frozen=True)
class Report:
    node: str
    node_id: str
    threads: int
    started: float
    ended: float
    bytes_written: int | None
    """None if the block was there already."""


class _Actor:
    def __init__(self, store: str) -> None:
        os.environ["HOME"] = os.environ.get(REAL_HOME, os.environ.get("HOME", "/"))
        self._store = BlockStore(store)
        self._importing = threading.Lock()

    def ping(self) -> None:
        """Answered on a second thread, also in the middle of a task."""

    def load(self) -> None:
        """Import the role's mathematics ahead of its first task."""
        with self._importing, loading_libraries():
            self._worker_class()

    def work(self, job: Job, task: Task, threads: int) -> Report:
        with self._importing:
            from semikhorn_dist.numerics.threads import using_threads

            worker = self._worker()
        started, written = time.time(), None
        if task.key not in self._store:
            with using_threads(threads):
                written = self._keep(task, worker.work(job, task, self._store))
            if time.time() - started > _LONG_TASK_SECONDS:
                return_memory()
        return Report(
            socket.gethostname(),
            ray.get_runtime_context().get_node_id(),
            threads,
            started,
            time.time(),
            written,
        )

    def _keep(self, task: Task, block: Block) -> int:
        self._store[task.key] = block
        return sum(values.nbytes for values in block.arrays.values())

    def _worker_class(self) -> type:
        raise NotImplementedError

    def _worker(self) -> Any:
        return self._worker_class()()


class StationActor(_Actor):
    """The only process that opens this station's CSI."""

    def __init__(self, store: str, source: "StationSource") -> None:
        super().__init__(store)
        self._source = source

    @cached_property
    def _data(self) -> "StationData":
        return self._source.open()

    def outline(self) -> "Outline":
        return self._source.outline()

    def _worker_class(self) -> type:
        from semikhorn_dist.station.tasks import Station

        return Station

    def _worker(self) -> Any:
        return self._worker_class()(self._data)


class FusionActor(_Actor):
    def _worker_class(self) -> type:
        from semikhorn_dist.fusion.tasks import Fusion

        return Fusion


class SolverActor(_Actor):
    def _worker_class(self) -> type:
        from semikhorn_dist.solver.task import Solver

        return Solver
