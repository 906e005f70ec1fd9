"""Decide on held-out anchors whether a stage is kept, and with which setting."""

from collections.abc import Callable
from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.jobs.sampling import folds
from semikhorn_dist.solver.auto.stages import Estimate
from semikhorn_dist.solver.problem import errors, stage

_ENOUGH_TO_SCREEN = 100
_MARGIN = 0.995
_HOPELESS = 1.05


class CrossValidation:
    """The chain of stages so far, carried out once for each fold of hidden anchors and once with all."""

    def __init__(self, anchors: Anchors, seed: int, name: str, first: Callable[[np.ndarray], Estimate]) -> None:
        self._anchors = anchors
        self.trials = [first(~hidden) for hidden in folds(anchors.positions, seed)]
        self.final = first(np.ones(len(anchors), bool))
        self.lines = [stage(name, self.held_out(self.trials), anchors)]
        """What each stage did, for the summary."""

    def held_out(self, trials: list[Estimate]) -> np.ndarray:
        """(anchor, 2): where these trials put the anchors that they did not see."""
        found = np.full((len(self._anchors), 2), np.nan)
        for trial in trials:
            found[~trial.visible] = trial.belief.positions[self._anchors.samples[~trial.visible]]
        return found

    def attempt(self, name: str, run: Callable[..., Estimate], options: list[dict[str, Any]]) -> dict[str, Any]:
        """Screen the options on the first folds, try the best on all, and keep it if it helps.

        Returns the best option, whether or not it was kept.
        """
        hidden = np.cumsum([(~trial.visible).sum() for trial in self.trials])
        screen = self.trials[: np.searchsorted(hidden, _ENOUGH_TO_SCREEN) + 1]
        screened = [[run(trial, **option) for trial in screen] for option in options]
        best = int(np.argmin([self._loss(trials) for trials in screened]))
        trials = screened[best]
        if self._loss(trials) < _HOPELESS * self._loss(screen):
            trials += [run(trial, **options[best]) for trial in self.trials[len(screen) :]]
        before = self.trials[: len(trials)]
        used = len(trials) == len(self.trials) and self._loss(trials) < _MARGIN * self._loss(before)
        line = stage(name, self.held_out(trials), self._anchors, used)
        self.lines.append(line | {"error_before": stage(name, self.held_out(before), self._anchors)["held_out_error"]})
        if used:
            self.trials, self.final = trials, run(self.final, **options[best])
        return options[best]

    def _loss(self, trials: list[Estimate]) -> float:
        """The squared mean root of the errors. A few gross errors would decide their plain mean."""
        return float(np.nanmean(np.sqrt(errors(self.held_out(trials), self._anchors.positions))) ** 2)
