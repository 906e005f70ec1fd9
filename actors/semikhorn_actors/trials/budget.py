"""Keep several of Ax's trials under way until the budget is spent. `tune` and `plan` say how a trial is run."""

from abc import ABC, abstractmethod
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from semikhorn_actors.run import Progress
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.tuning.ledger import Ledger, Trial
from semikhorn_dist.tuning.study import Point, Search

if TYPE_CHECKING:
    from semikhorn_dist.tuning.proposer import Proposer


class Budget(ABC):
    def __init__(self, folder: Path, search: Search, warnings: list[str], guesses: tuple[Point, ...] = ()) -> None:
        """The first trial is the empty point, which stands for what was given. The ``guesses`` follow it."""
        self._folder, self._search, self._warnings = folder, search, warnings
        self.ledger, trials = Ledger(folder, search), search.options.trials
        if (done := len(self.ledger.trials)) > trials:
            raise InputError(f"--trials is {trials}, but {folder} has {done} already.")
        for point in [{}, *guesses][done:trials]:
            self.ledger.add(point)
        self._waiting = self.ledger.having("running")
        self._proposer: Proposer | None = None

    @abstractmethod
    def _start(self, trial: Trial) -> None: ...

    @abstractmethod
    def _busy(self) -> int:
        """How many trials are under way."""

    @abstractmethod
    def _advance(self) -> None:
        """Wait briefly, and enter the trials that have ended in the ledger."""

    def _refined(self, point: Point) -> Point:
        """What is tried for a point that Ax has proposed."""
        return point

    def spend(self, progress: Progress) -> None:
        self._spend(progress, self._search.options.trials)
        self._ax().tell(self.ledger.trials)

    def _spend(self, progress: Progress, budget: int) -> None:
        options, ledger = self._search.options, self.ledger
        proposal: Future[Point | None] | None = None
        refused_at = None
        # Ax thinks on a thread of its own, so that the trials under way keep getting their tasks.
        with ThreadPoolExecutor(1) as ax:
            while (ended := len(ledger.trials) - len(ledger.having("running"))) < budget or self._busy():
                progress("trials", ended, options.trials)
                while self._waiting and self._busy() < options.parallel:
                    self._start(self._waiting.pop(0))
                free = self._busy() < options.parallel and len(ledger.trials) < budget
                if proposal is None and free and refused_at != ended:
                    proposal, asked_at = ax.submit(self._propose, [replace(t) for t in ledger.trials]), ended
                self._advance()
                if proposal and wait([proposal], 0 if self._busy() else 0.2).done:
                    point, proposal = proposal.result(), None
                    if point is None:
                        refused_at = asked_at
                    else:
                        self._waiting.append(ledger.add(self._refined(point)))
                elif refused_at == ended == len(ledger.trials):
                    self._warnings.append(f"Ax found nothing new to try after {ended} trials.")
                    break
        progress("trials", ended, options.trials)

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
