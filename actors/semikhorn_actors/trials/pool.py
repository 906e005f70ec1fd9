"""Simulated runs as Ray tasks. Each is whole in one worker, and only its case and its outcome travel."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from semikhorn_actors.machine.memory import return_memory
from semikhorn_actors.runtime import REAL_HOME, ray_session
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.planning.case import Case
from semikhorn_dist.planning.folder import CaseFolder
from semikhorn_dist.planning.outcome import Outcome, carry_out

_RETRIES = 2
_MODULES = (__name__, "semikhorn_dist.library.local")


class Pool:
    """Ray starts once, when the first run that the folder lacks is asked for, and ends with ``stack``."""

    def __init__(self, folder: CaseFolder, address: str | None, parallel: int | None, stack: ExitStack) -> None:
        if parallel is not None and parallel < 1:
            raise InputError(f"--parallel is {parallel}, but must be at least 1.")
        self._folder, self._address, self._parallel, self._stack = folder, address, parallel, stack
        self._running: dict[Any, tuple[Case, float]] = {}
        self._kept: list[tuple[Case, Outcome]] = []

    def finish(self, cases: list[Case]) -> Iterator[tuple[Case, Outcome]]:
        """Do these runs, and yield each as it ends."""
        waiting = []
        for case in {case.key: case for case in cases}.values():
            if outcome := self._folder.kept(case):
                yield case, outcome
            else:
                waiting.append(case)
        while waiting or self._running or self._kept:
            while waiting and len(self._running) < (self._parallel or sum(self._cores)):
                self.start(waiting.pop(0))
            yield from self.ended()

    def start(self, case: Case) -> None:
        if outcome := self._folder.kept(case):
            self._kept.append((case, outcome))
        else:
            self._running[self._task.remote(case)] = case, time.time()

    def ended(self, seconds: float = 0.2) -> list[tuple[Case, Outcome]]:
        """Wait briefly for runs to end."""
        ended, self._kept = self._kept, []
        if self._running and not ended:
            import ray

            for reference in ray.wait(list(self._running), timeout=seconds)[0]:
                case, started = self._running.pop(reference)
                try:
                    outcome = ray.get(reference)
                except ray.exceptions.RayError as error:
                    outcome = Outcome(reason=_reason(error), started=started, ended=time.time())
                self._folder.keep(case, outcome)
                ended.append((case, outcome))
        return ended

    @cached_property
    def _cores(self) -> list[int]:
        """Of each node that has any."""
        self._stack.enter_context(ray_session(self._address, _MODULES))
        import ray

        cores = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        if not any(cores):
            raise RunError("No node of the cluster offers a CPU. Start its workers, and repeat the command.")
        return list(filter(None, cores))

    @cached_property
    def _task(self) -> Any:
        threads = min(min(self._cores), max(1, sum(self._cores) // (self._parallel or sum(self._cores))))
        import ray

        return ray.remote(num_cpus=threads, max_retries=_RETRIES)(_chart).options(name="chart")


def _chart(case: Case) -> Outcome:
    os.environ["HOME"] = os.environ.get(REAL_HOME, os.environ.get("HOME", "/"))
    import ray

    from semikhorn_dist.numerics.threads import using_threads

    try:
        with using_threads(int(ray.get_runtime_context().get_assigned_resources()["CPU"])):
            return carry_out(case)
    finally:
        return_memory()


def _reason(error: Exception) -> str:
    if (cause := getattr(error, "cause", None)) is None:
        return f"Its worker was lost ({type(error).__name__}), perhaps for lack of memory."
    return str(cause) if isinstance(cause, InputError | RunError) else repr(cause)
