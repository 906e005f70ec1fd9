"""A sweep and a plan, from the command line's request to the files in its folder."""

from collections.abc import Sequence

import numpy as np

from semikhorn_actors.trials.budget import Budget
from semikhorn_actors.trials.engine import Engine, Progress
from semikhorn_actors.trials.pool import Request, pooled
from semikhorn_dist.digests import digest
from semikhorn_dist.errors import RunError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.planning.outcome import CaseCell
from semikhorn_dist.planning.placement import Confirmed, Placement
from semikhorn_dist.planning.sweep import Sweep
from semikhorn_dist.tuning.ledger import Trial


def sweep(runs: Sweep, request: Request, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a sweep and write its files. Returns its verdict and its warnings."""
    identity = runs.base.identity | {"keys": digest(sorted(runs.varied))}
    with pooled(request, "sweep", identity, progress) as engine:
        try:
            outcomes = engine.finish([CaseCell(run.case) for run in runs.runs], "runs")
        finally:
            write_atomically(request.out / "results.csv", runs.table(engine.outcomes))
        if not any(outcome.figures for outcome in outcomes):
            raise RunError(f"All {len(runs.runs)} runs failed. The first: {outcomes[0].reason}")
        from semikhorn_dist.reports.sites.sweep import write_sweep_report

        return write_sweep_report(request.out, str(request.file), runs, engine.outcomes)


def plan(placement: Placement, request: Request, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a plan and write its files. Returns its verdict and its warnings."""
    identity = placement.given.identity | {"search": digest(placement.options.sobol)}
    with pooled(request, "plan", identity, progress, with_ax=True) as engine:
        warnings, guesses = list[str](), placement.first_guesses()
        budget = Budget(engine, request.out, placement, warnings, guesses)
        best = _best_layout(engine, budget, placement, len(guesses))
        cases = [(trial.number, placement.case(trial.point)) for trial in (budget.ledger.trials[0], best)]
        fresh = [[*map(CaseCell, placement.fresh(case))] for _, case in cases]
        engine.finish([cell for cells in fresh for cell in cells], "fresh seeds")
        given, winner = (
            Confirmed(number, case.site, [engine.outcomes[cell.key] for cell in cells])
            for (number, case), cells in zip(cases, fresh, strict=True)
        )
        from semikhorn_dist.reports.sites.plan import write_plan

        return write_plan(request.out, str(request.file), budget.ledger, given, winner, warnings), warnings


def _best_layout(engine: Engine, budget: Budget, placement: Placement, guesses: int) -> Trial:
    """Search for the best layout. The guesses are run first, to tell Ax where to search and how noisy a trial is."""
    ledger, first, seeded = budget.ledger, min(1 + guesses, placement.options.trials), []

    def play_off(trials: list[Trial], seeded: Sequence[Trial] = ()) -> tuple[Trial, np.ndarray]:
        """Rerun the best trials on more seeds. Return the winner and the (trial, seed) errors, the first run included.

        A layout that fails on any seed loses.
        """
        entries = placement.play_off(trials, seeded)
        finalists = [ledger.trials[number] for number in entries]
        if len(finalists) == 1:
            return finalists[0], np.empty((0, 0))
        engine.finish([CaseCell(case) for cases in entries.values() for case in cases], "play-off")
        errors = np.array(
            [[t.error, *(engine.outcomes[case.key].error for case in entries[t.number])] for t in finalists]
        )
        return finalists[np.nan_to_num(errors.sum(axis=1), nan=np.inf).argmin()], errors

    if guesses:
        budget.spend(budget=first)
        if completed := [trial for trial in ledger.having("completed") if trial.number < first]:
            best, errors = play_off(completed)
            placement.narrow(best.values, errors)
            seeded = [best]
    budget.spend(refined=placement.polished if guesses else dict)
    budget.check_any_completed()
    return play_off([trial for trial in ledger.having("completed") if not seeded or trial.number >= first], seeded)[0]
