"""A sweep and a plan, from the command line's request to the files in its folder."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from semikhorn_actors.run import Progress
from semikhorn_actors.trials.budget import Budget
from semikhorn_actors.trials.pool import Pool, Workers
from semikhorn_dist.digests import digest
from semikhorn_dist.errors import RunError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.planning.case import Case
from semikhorn_dist.planning.folder import CaseFolder
from semikhorn_dist.planning.outcome import Outcome
from semikhorn_dist.planning.placement import Confirmed, Placement
from semikhorn_dist.planning.sweep import Sweep
from semikhorn_dist.tuning.ledger import Trial
from semikhorn_dist.tuning.study import Point


@dataclass(frozen=True)
class Request:
    site: Path
    out: Path
    workers: Workers
    overwrite: bool


def sweep(runs: Sweep, request: Request, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a sweep and write its files. Returns its verdict and its warnings."""
    with _opened(request, "sweep", runs.base.identity | {"keys": digest(sorted(runs.varied))}) as pool:
        outcomes: dict[str, Outcome] = {}
        try:
            _gather(pool, [run.case for run in runs.runs], outcomes, "runs", progress)
        finally:
            write_atomically(request.out / "results.csv", runs.table(outcomes))
        if not any(outcome.figures for outcome in outcomes.values()):
            raise RunError(f"All {len(runs.runs)} runs failed. The first: {outcomes[runs.runs[0].case.key].reason}")
        from semikhorn_dist.reports.sites.sweep import write_sweep_report

        return write_sweep_report(request.out, str(request.site), runs, outcomes)


def plan(placement: Placement, request: Request, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a plan and write its files. Returns its verdict and its warnings."""
    with _opened(request, "plan", placement.given.identity | {"search": digest(placement.options.sobol)}) as pool:
        warnings: list[str] = []
        trials = _Layouts(request.out, placement, pool, warnings)
        best = trials.search(progress)
        cases = [(trial.number, placement.case(trial.point)) for trial in (trials.given, best)]
        outcomes: dict[str, Outcome] = {}
        _gather(pool, [case for _, each in cases for case in placement.fresh(each)], outcomes, "fresh seeds", progress)
        given, winner = (Confirmed(n, c.site, [outcomes[case.key] for case in placement.fresh(c)]) for n, c in cases)
        from semikhorn_dist.reports.sites.plan import write_plan

        return write_plan(request.out, str(request.site), trials.ledger, given, winner, warnings), warnings


class _Layouts(Budget):
    def __init__(self, folder: Path, placement: Placement, pool: Pool, warnings: list[str]) -> None:
        self._guesses = tuple(placement.first_guesses())
        super().__init__(folder, placement, warnings, self._guesses)
        self._placement, self._pool = placement, pool
        self._under_way: list[tuple[Case, Trial]] = []

    @property
    def given(self) -> Trial:
        return self.ledger.trials[0]

    def search(self, progress: Progress) -> Trial:
        """The winner. The guesses play off first, which tells Ax where to search and how noisy a trial is."""
        placement, first, seeded = self._placement, min(1 + len(self._guesses), self._placement.options.trials), []
        if self._guesses:
            self._spend(progress, first)
            if guesses := [trial for trial in self.ledger.having("completed") if trial.number < first]:
                best, errors = self._play_off(guesses, progress)
                placement.narrow(best.values, errors)
                seeded = [best]
        self.spend(progress)
        self.check_any_completed()
        later = [trial for trial in self.ledger.having("completed") if not seeded or trial.number >= first]
        return self._play_off(later, progress, seeded)[0]

    def _play_off(
        self, trials: list[Trial], progress: Progress, seeded: Sequence[Trial] = ()
    ) -> tuple[Trial, np.ndarray]:
        """The winner, and the (trial, seed) errors, among which a trial's own counts. A layout that fails loses."""
        entries, outcomes = self._placement.play_off(trials, seeded), dict[str, Outcome]()
        finalists = [self.ledger.trials[number] for number in entries]
        if len(finalists) == 1:
            return finalists[0], np.empty((0, 0))
        _gather(self._pool, [case for cases in entries.values() for case in cases], outcomes, "play-off", progress)
        errors = np.array([[t.error, *(outcomes[case.key].error for case in entries[t.number])] for t in finalists])
        return finalists[np.nan_to_num(errors.sum(axis=1), nan=np.inf).argmin()], errors

    def _refined(self, point: Point) -> Point:
        return self._placement.polished(point) if self._guesses else point

    def _start(self, trial: Trial) -> None:
        case = self._placement.case(trial.point)
        trial.started, trial.values = time.time(), trial.point or self._placement.point(case.site)
        self._pool.start(case)
        self._under_way.append((case, trial))

    def _busy(self) -> int:
        return len(self._under_way)

    def _advance(self) -> None:
        for case, outcome in self._pool.ended():
            _, trial = self._under_way.pop([each for each, _ in self._under_way].index(case))
            self.ledger.end(trial, outcome.error, outcome.reason)


@contextmanager
def _opened(request: Request, kind: Literal["sweep", "plan"], identity: dict[str, str]) -> Iterator[Pool]:
    folder = CaseFolder(request.out, kind)
    with folder.locked(), ExitStack() as stack:
        pool = Pool(folder, request.workers, stack)
        folder.begin(identity, request.overwrite)
        yield pool


def _gather(pool: Pool, cases: list[Case], outcomes: dict[str, Outcome], bar: str, progress: Progress) -> None:
    total = len({case.key for case in cases})
    progress(bar, 0, total)
    for case, outcome in pool.finish(cases):
        outcomes[case.key] = outcome
        progress(bar, len(outcomes), total)
