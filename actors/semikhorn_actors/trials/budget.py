"""Keep several of Ax's trials under way on an engine, until the budget is spent."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from semikhorn_actors.trials.engine import Engine
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.evaluation.outcome import Cell
from semikhorn_dist.tuning.ledger import Ledger, Trial
from semikhorn_dist.tuning.study import Point, Search

if TYPE_CHECKING:
    from semikhorn_dist.tuning.proposer import Proposer


class Budget:
    def __init__(
        self, engine: Engine, folder: Path, search: Search, warnings: list[str], guesses: Sequence[Point] = ()
    ) -> None:
        """Open the ledger. The first trial is the empty point, meaning the given settings. ``guesses`` follow."""
        self._engine, self._folder, self._search, self._warnings = engine, folder, search, warnings
        self.ledger, trials = Ledger(folder, search), search.options.trials
        if (done := len(self.ledger.trials)) > trials:
            raise InputError(f"--trials is {trials}, but {folder} has {done} already.")
        for point in [{}, *guesses][done:trials]:
            self.ledger.add(point)
        self._waiting = self.ledger.having("running")
        self._under_way: list[tuple[Trial, Sequence[Cell]]] = []
        self._proposer: Proposer | None = None

    def spend(self, bar: str = "trials", budget: int = 0, refined: Callable[[Point], Point] = dict) -> None:
        """Run trials until there are ``budget``, or all if that is 0. ``refined`` adjusts Ax's proposals."""
        options, ledger, busy = self._search.options, self.ledger, self._under_way
        budget, refused_at = budget or options.trials, None
        proposal: Future[Point | None] | None = None
        is_spent = len(ledger.trials) >= budget and not self._waiting
        # Ax proposes on a thread of its own, so that the running trials keep getting their tasks.
        with ThreadPoolExecutor(1) as ax:
            while (ended := len(ledger.trials) - len(ledger.having("running"))) < budget or busy:
                self._engine.progress(bar, ended, options.trials)
                while self._waiting and len(busy) < options.parallel:
                    self._start(self._waiting.pop(0))
                free = len(busy) < options.parallel and len(ledger.trials) < budget
                if proposal is None and free and refused_at != ended:
                    proposal, asked_at = ax.submit(self._propose, [replace(t) for t in ledger.trials]), ended
                self._advance()
                if proposal and wait([proposal], 0 if busy else 0.2).done:
                    point, proposal = proposal.result(), None
                    if point is None:
                        refused_at = asked_at
                    else:
                        self._waiting.append(ledger.add(refined(point)))
                elif refused_at == ended == len(ledger.trials):
                    self._warnings.append(f"Ax found nothing new to try after {ended} trials.")
                    break
        self._engine.progress(bar, ended, options.trials)
        if budget == options.trials and not (is_spent and (self._folder / "ax.json").exists()):
            self._ax().tell(ledger.trials)

    def _start(self, trial: Trial) -> None:
        trial.started = time.time()
        try:
            cells = self._search.cells(trial.point)
        except InputError as error:
            self.ledger.end(trial, math.nan, str(error))
        else:
            self._engine.ask(cells)
            self._under_way.append((trial, cells))

    def _advance(self) -> None:
        """Advance the engine and record finished trials. Their error is the geometric mean over unskipped cells."""
        self._engine.advance()
        for trial, cells in [each for each in self._under_way if all(map(self._engine.knows, each[1]))]:
            self._under_way.remove((trial, cells))
            outcomes = [self._engine.outcomes[cell.key] for cell in cells]
            outcomes = [outcome for outcome in outcomes if not outcome.is_skipped] or outcomes
            if failed := [outcome for outcome in outcomes if not outcome.figures]:
                self.ledger.end(trial, math.nan, failed[0].reason)
                continue
            errors = [outcome.error for outcome in outcomes]
            trial.values = self._search.values(trial.point, outcomes[0])
            self.ledger.end(trial, errors[0] if len(errors) == 1 else math.prod(errors) ** (1 / len(errors)))

    def check_any_completed(self) -> None:
        if not self.ledger.having("completed"):
            raise RunError(f"All {len(self.ledger.trials)} trials failed. The first: {self.ledger.trials[0].reason}")

    def _ax(self) -> "Proposer":
        from semikhorn_dist.tuning.proposer import Proposer

        if self._proposer is None:
            self._proposer = Proposer(self._search, len(self.ledger.trials), self._folder / "ax.json")
        return self._proposer

    def _propose(self, trials: list[Trial]) -> Point | None:
        return self._ax().propose(trials)
