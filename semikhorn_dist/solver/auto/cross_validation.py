"""Decide on hidden anchors whether a stage is kept, and with which setting."""

from collections.abc import Callable
from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.site import Estimate, Stage
from semikhorn_dist.solver.problem import errors, stage
from semikhorn_dist.solver.validation.folds import Folds

_ENOUGH_TO_SCREEN, _MOST_SCREENED = 100, 2
_HOPELESS = 1.05
_MARGIN = 0.005


class CrossValidation:
    """The chain of stages so far, carried out once for each fold of hidden anchors and once with all."""

    def __init__(self, anchors: Anchors, folds: Folds, name: str, first: Callable[[np.ndarray], Belief]) -> None:
        self._anchors, self._blocks = anchors, folds.blocks
        *self.trials, self.final = (
            Estimate(~mask, first(~mask)) for mask in [*folds.hidden, np.zeros(len(anchors), bool)]
        )
        self.lines = [stage(name, self.held_out(self.trials), anchors)]
        """What each stage did, for the summary."""
        self.chosen: dict[str, Any] = {}
        """The best setting of each stage that was tried, whether or not it was kept."""

    def held_out(self, trials: list[Estimate]) -> np.ndarray:
        """(anchor, 2): where these trials put the anchors that they did not see."""
        found = np.full((len(self._anchors), 2), np.nan)
        for trial in trials:
            found[~trial.visible] = trial.belief[self._anchors.samples[~trial.visible]].positions
        return found

    def attempt(self, name: str, ways: list[Stage], caution: float) -> None:
        """Screen the ways on the first folds, try the best on all, and keep it if it helps.

        It must help by ``caution`` standard errors. A negative one keeps a stage unless it is shown to hurt.
        """
        if not ways:
            return
        hidden = np.cumsum([(~trial.visible).sum() for trial in self.trials])
        screen = self.trials[: min(_MOST_SCREENED, int(np.searchsorted(hidden, _ENOUGH_TO_SCREEN)) + 1)]
        screened = [[way.run(trial) for trial in screen] for way in ways]
        best = int(np.argmax([self._gain(screen, trials)[0] for trials in screened]))
        trials, (gain, doubt) = screened[best], self._gain(screen, screened[best])
        if not screen or gain + max(0, 1 - 2 * caution) * doubt > 1 - np.sqrt(_HOPELESS):
            trials += [ways[best].run(trial) for trial in self.trials[len(screen) :]]
        before = self.trials[: len(trials)]
        gain, doubt = self._gain(before, trials)
        used = bool(not screen or (len(trials) == len(self.trials) and gain > _MARGIN / 2 + caution * doubt))
        line = stage(name, self.held_out(trials), self._anchors, used)
        self.lines.append(line | {"error_before": stage(name, self.held_out(before), self._anchors)["held_out_error"]})
        self.chosen |= ways[best].chosen
        if used:
            self.trials, self.final = trials, ways[best].run(self.final)

    def _gain(self, before: list[Estimate], after: list[Estimate]) -> tuple[float, float]:
        """The share by which the mean root of the errors falls, and its standard error over the blocks.

        A few gross errors would decide their plain mean.
        """
        old, new = (np.sqrt(errors(self.held_out(each), self._anchors.positions)) for each in (before, after))
        if not (tried := np.isfinite(old)).any():
            return 0.0, 0.0
        gains = (old - new)[tried] / (old[tried].sum() + 1e-30)
        return float(gains.sum()), float(np.linalg.norm(np.bincount(self._blocks[tried], gains - gains.mean())))
