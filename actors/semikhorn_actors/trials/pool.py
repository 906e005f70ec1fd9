"""Simulated runs as Ray tasks. Each is whole in one worker, and only its case and its outcome travel."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

from semikhorn_actors.machine.capacity import check_without_ray
from semikhorn_actors.machine.memory import return_memory
from semikhorn_actors.runtime import REAL_HOME, ray_session
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.planning.case import Case
from semikhorn_dist.planning.folder import CaseFolder
from semikhorn_dist.planning.outcome import Outcome, carry_out

_RETRIES = 2
"""They are counted here: after a kill for lack of memory, Ray would retry a task for ever."""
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


class Pool:
    """Ray starts once, when the first run that the folder lacks is asked for, and ends with ``stack``."""

    def __init__(self, folder: CaseFolder, workers: Workers, stack: ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self._address, self._no_ray = workers.address, workers.no_ray
        self._parallel = 1 if workers.no_ray else workers.parallel
        self._running: dict[Any, tuple[Case, float, int]] = {}
        self._kept: list[tuple[Case, Outcome]] = []
        if workers.no_ray:
            # Now, since a plan's thread for Ax would import the same libraries at the same time.
            import_module(_LIBRARY)

    def finish(self, cases: list[Case]) -> Iterator[tuple[Case, Outcome]]:
        """Do these runs, and yield each as it ends."""
        waiting = []
        for case in {case.key: case for case in cases}.values():
            if outcome := self._folder.kept(case):
                yield case, outcome
            else:
                waiting.append(case)
        while waiting or self._running or self._kept:
            while waiting and len(self._running) + len(self._kept) < (self._parallel or sum(self._cores)):
                self.start(waiting.pop(0))
            yield from self.ended()

    def start(self, case: Case) -> None:
        if outcome := self._folder.kept(case):
            self._kept.append((case, outcome))
        elif self._no_ray:
            self._folder.keep(case, outcome := _chart_here(case))
            self._kept.append((case, outcome))
        else:
            self._running[self._task.remote(case)] = case, time.time(), _RETRIES

    def ended(self, seconds: float = 0.2) -> list[tuple[Case, Outcome]]:
        """Wait briefly for runs to end."""
        ended, self._kept = self._kept, []
        if self._running and not ended:
            import ray

            for reference in ray.wait(list(self._running), timeout=seconds)[0]:
                case, started, retries = self._running.pop(reference)
                try:
                    outcome = ray.get(reference)
                except ray.exceptions.RayError as error:
                    if retries:
                        self._running[self._task.remote(case)] = case, started, retries - 1
                        continue
                    reason = f"Its worker was lost ({type(error).__name__}), perhaps for lack of memory."
                    outcome = Outcome(reason=reason, started=started, ended=time.time())
                self._folder.keep(case, outcome)
                ended.append((case, outcome))
        return ended

    @cached_property
    def _cores(self) -> list[int]:
        """Of each node that has any."""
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

        return ray.remote(num_cpus=threads, max_retries=0)(_chart).options(name="chart")


def _chart(case: Case) -> Outcome:
    os.environ["HOME"] = os.environ.get(REAL_HOME, os.environ.get("HOME", "/"))
    import ray

    from semikhorn_dist.numerics.threads import using_threads

    try:
        with using_threads(int(ray.get_runtime_context().get_assigned_resources()["CPU"])):
            return _chart_here(case)
    finally:
        return_memory()


def _chart_here(case: Case) -> Outcome:
    started = time.time()
    try:
        return carry_out(case, check_without_ray)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError | RunError) else repr(error)
        return Outcome(reason=reason, started=started, ended=time.time())
