"""Run cells as Ray tasks. Each runs entirely in one worker, and only its description and its outcome travel."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from semikhorn_actors.machine.capacity import check_without_ray
from semikhorn_actors.machine.memory import return_memory
from semikhorn_actors.runtime import REAL_HOME, ray_session
from semikhorn_actors.team.placement import NO_GPU
from semikhorn_actors.trials.engine import Engine, Progress
from semikhorn_dist.errors import Inapplicable, InputError, RunError
from semikhorn_dist.evaluation.folder import CellFolder
from semikhorn_dist.evaluation.outcome import Cell, Outcome, WholeCell
from semikhorn_dist.io.store.work_folder import Kind

log = logging.getLogger(__name__)

_RETRIES = 2
"""How often a lost task is retried. Not left to Ray, which would retry for ever after a kill for lack of memory."""
_LIBRARY = "semikhorn_dist.library.local"


@dataclass(frozen=True)
class Workers:
    """Where the runs are done, and how many at once."""

    parallel: int | None
    address: str | None
    no_ray: bool

    def __post_init__(self) -> None:
        if self.parallel is not None and self.parallel < 1:
            raise InputError(f"--parallel is {self.parallel}, but must be at least 1.")
        if self.no_ray and self.address:
            raise InputError("Both --no-ray and --address are given. Choose one.")


@dataclass(frozen=True)
class Request:
    """The arguments of a command that runs many cells on a pool."""

    file: Path
    out: Path
    workers: Workers
    overwrite: bool


@contextmanager
def pooled(
    request: Request, kind: Kind, identity: dict[str, str], progress: Progress, with_ax: bool = False
) -> Iterator[Engine]:
    """Yield an engine that runs cells on a pool and keeps their outcomes in the request's folder."""
    folder = CellFolder(request.out, kind)
    with folder.locked(), ExitStack() as stack:
        folder.begin(identity, request.overwrite)
        if with_ax and request.workers.no_ray:
            # Import it now, or Ax's thread would import the same libraries at the same time as a cell.
            import_module(_LIBRARY)
        yield Engine(Pool(request.workers, stack), progress, folder.outcomes)


class Pool:
    """Runs each cell as a Ray task, or here without Ray. Ray starts with the first cell, and ends with ``stack``."""

    def __init__(self, workers: Workers, stack: ExitStack) -> None:
        self._stack, self._address, self._no_ray = stack, workers.address, workers.no_ray
        self._parallel = 1 if workers.no_ray else workers.parallel
        self._running: dict[Any, tuple[WholeCell, float, int]] = {}
        self._done_here: list[tuple[Cell, Outcome]] = []

    @property
    def width(self) -> int:
        return self._parallel or sum(self._cores)

    def start(self, cell: WholeCell) -> None:
        if self._no_ray:
            self._done_here.append((cell, _carried_out(cell)))
        else:
            self._running[self._remote(cell)] = cell, time.time(), _RETRIES

    def ended(self) -> list[tuple[Cell, Outcome]]:
        ended, self._done_here = self._done_here, []
        if self._running:
            import ray

            for reference in ray.wait(list(self._running), timeout=0.2)[0]:
                cell, started, retries = self._running.pop(reference)
                try:
                    outcome = ray.get(reference)
                except ray.exceptions.RayError as error:
                    if retries:
                        self._running[self._remote(cell)] = cell, started, retries - 1
                        continue
                    reason = f"Its worker was lost ({type(error).__name__}), perhaps for lack of memory."
                    outcome = Outcome(reason=reason, started=started, ended=time.time())
                ended.append((cell, outcome))
        return ended

    def _remote(self, cell: WholeCell) -> Any:
        return self._task.options(name="chart", num_gpus=int(cell.asks_for_gpu and self._has_gpus)).remote(cell)

    @cached_property
    def _has_gpus(self) -> bool:
        import ray

        if not (found := ray.cluster_resources().get("GPU", 0) >= 1):
            log.warning(NO_GPU)
        return found

    @cached_property
    def _cores(self) -> list[int]:
        """The number of CPUs on each node that has any. The first use starts Ray."""
        self._stack.enter_context(ray_session(self._address, (__name__, _LIBRARY)))
        import ray

        cores = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        if not any(cores):
            raise RunError("No node of the cluster offers a CPU. Start its workers, and repeat the command.")
        return list(filter(None, cores))

    @cached_property
    def _task(self) -> Any:
        threads = min(min(self._cores), max(1, sum(self._cores) // (self._parallel or sum(self._cores))))
        import ray

        return ray.remote(num_cpus=threads, max_retries=0)(_chart)


def _chart(cell: WholeCell) -> Outcome:
    os.environ["HOME"] = os.environ.get(REAL_HOME, os.environ.get("HOME", "/"))
    import ray

    from semikhorn_dist.numerics.threads import using_threads

    try:
        with using_threads(int(ray.get_runtime_context().get_assigned_resources()["CPU"])):
            return _carried_out(cell)
    finally:
        return_memory()


def _carried_out(cell: WholeCell) -> Outcome:
    started = time.time()
    try:
        outcome = cell.carry_out(check_without_ray)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError | RunError) else repr(error)
        outcome = Outcome(reason=reason, is_skipped=isinstance(error, Inapplicable))
    return replace(outcome, started=started, ended=time.time())
