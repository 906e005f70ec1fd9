"""Decide by cross-validation on hidden anchors whether a stage is kept, and with which setting.

Each fold follows the verdict of the other folds' anchors, so that its own stay unbiased for calibrating the radii.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from semikhorn_dist.constants import ASSESS
from semikhorn_dist.numerics.sharing import shared_out
from semikhorn_dist.solver.assess.folds import Folds
from semikhorn_dist.solver.assess.solution import stage
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.problem import Problem, errors

_LEAST_GAIN = 0.0025
"""The least relative gain for which a stage is kept."""


class Estimated(Protocol):
    @property
    def belief(self) -> Belief: ...


E = TypeVar("E", bound=Estimated)


@dataclass(frozen=True)
class Way(Generic[E]):
    """One way to improve an estimate."""

    run: Callable[[E], E]
    chosen: dict[str, Any] = field(default_factory=dict)
    """The way's settings, for the summary."""
    conclude: Callable[[E, list[E]], E] | None = None
    """A replacement for ``run`` on the estimate with all anchors. It also gets the folds' results, to build on."""
    is_costly: bool = False
    """Whether a fold is worth sending to another node."""
    name: str = ""
    """The name that the summary shows in place of the stage's, if this way is the best."""

    def on(self, trials: list[E]) -> Iterator[E]:
        return shared_out(self.run, trials) if self.is_costly else map(self.run, trials)


class Selection(Generic[E]):
    """The stages so far, carried out once for each fold of hidden anchors and once with all."""

    def __init__(self, problem: Problem, folds: Folds, name: str, first: Callable[[Problem], E]) -> None:
        self._anchors, self.folds = problem.anchors, folds
        self.trials, self.final = [first(problem.hiding(hidden)) for hidden in folds.hidden], first(problem)
        self.lines = [stage(name, self.held_out(self.trials), self._anchors)]
        """What each stage did, for the summary."""
        self.chosen: dict[str, Any] = {}
        """The best setting of each stage that was tried, whether or not it was kept."""

    def held_out(self, trials: list[E]) -> np.ndarray:
        """Return the (anchor, 2) positions that the trials give their hidden anchors. NaN for folds without a trial."""
        found = np.full((len(self._anchors), 2), np.nan)
        for trial, hidden in zip(trials, self.folds.hidden, strict=False):
            found[hidden] = trial.belief[self._anchors.samples[hidden]].positions
        return found

    def unaided(self, place: Callable[[E, np.ndarray], Belief] | None = None) -> Belief:
        """Return the final belief, with each anchor's from the fold that hid it, or from ``place`` on that fold."""
        belief = self.final.belief
        for trial, hidden in zip(self.trials, self.folds.hidden, strict=True):
            samples = self._anchors.samples[hidden]
            belief = belief.replacing(samples, place(trial, samples) if place else trial.belief[samples])
        return belief

    def attempt(self, name: str, ways: list[Way[E]], caution: float) -> bool:
        """Keep the best way if it gains ``caution`` standard errors, which may be negative.

        Returns whether it was kept.
        """
        if not ways:
            return False
        outcomes, everyone = self._race(ways), np.ones(len(self._anchors), bool)
        best, used = self._verdict(outcomes, everyone, caution)
        line = stage(ways[best].name or name, self.held_out(outcomes[best]), self._anchors, used)
        before = stage(name, self.held_out(self.trials[: len(outcomes[best])]), self._anchors)
        self.lines.append(line | {"error_before": before["held_out_error"]})
        self.chosen |= ways[best].chosen
        if used:
            conclude = ways[best].conclude
            self.final = conclude(self.final, outcomes[best]) if conclude else ways[best].run(self.final)
        hidden = self.folds.hidden
        verdicts = [self._verdict(outcomes, ~own if len(hidden) > 1 else own, caution) for own in hidden]
        self.trials = [outcomes[way][f] if kept else self.trials[f] for f, (way, kept) in enumerate(verdicts)]
        return used

    def _race(self, ways: list[Way[E]]) -> list[list[E]]:
        """Run each way fold by fold, and return its trials. A way stops once enough anchors show it clearly behind."""
        outcomes, running, tried = [list[E]() for _ in ways], list(range(len(ways))), np.zeros(len(self._anchors), bool)
        coming = [way.on(self.trials) for way in ways]
        for hidden in self.folds.hidden:
            for way in running:
                outcomes[way].append(next(coming[way]))
            tried |= hidden
            if running and tried.sum() >= ASSESS.enough_hidden:
                rivals = [self.trials, *(outcomes[way] for way in running)]
                leader = max(rivals, key=lambda trials: self._gain(self.trials, trials, tried)[0])
                running = [way for way in running if sum(self._gain(leader, outcomes[way], tried)) >= 0]
        return outcomes

    def _verdict(self, outcomes: list[list[E]], judges: np.ndarray, caution: float) -> tuple[int, bool]:
        """Return the index of the best way, judged by the anchors of the mask ``judges``, and whether it is kept."""
        if not self.trials:
            return 0, True
        gains = [self._gain(self.trials, trials, judges) for trials in outcomes]
        best = max(range(len(outcomes)), key=lambda way: (len(outcomes[way]), gains[way][0]))
        gain, deviation = gains[best]
        return best, len(outcomes[best]) == len(self.trials) and gain > _LEAST_GAIN + caution * deviation

    def _gain(self, before: list[E], after: list[E], judges: np.ndarray) -> tuple[float, float]:
        """Return the relative fall in the mean square root of the errors, and its standard error over the blocks.

        The root is taken because a few gross errors would decide a plain mean.
        """
        old, new = (np.sqrt(errors(self.held_out(each), self._anchors.positions)) for each in (before, after))
        if not (tried := np.isfinite(old + new) & judges).any():
            return 0.0, 0.0
        gains = (old - new)[tried] / (old[tried].sum() + 1e-30)
        return float(gains.sum()), float(np.linalg.norm(np.bincount(self.folds.blocks[tried], gains - gains.mean())))
