"""Error radii and the forecast of the mean error, calibrated on hidden anchors.

A method says what error it expects of each sample. The radius is that, times the 90th percentile of the ratio of
error to expectation among the hidden anchors of which about as much was expected. A few imagined anchors with the
usual ratios are counted too, so the radii stay near what the method says where few real ones have tested it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from semikhorn_dist.constants import ASSESS

COVERAGE = 0.9
KNOTS = np.linspace(-12, 4, 161)
"""The logarithms of the expected errors, in spreads, at which the ratios are kept. Stored fits rest on them."""
_RATIOS = np.linspace(-8, 8, 321)
"""The logarithms among which a percentile is sought."""
_SMOOTHING = 0.1
"""Of each anchor's log ratio, so that a radius does not jump when two change places."""


@dataclass(frozen=True)
class Ratios:
    """Logarithms of ratios to the expected error, at ``KNOTS``."""

    radii: np.ndarray
    means: np.ndarray

    @classmethod
    def of(
        cls, expected: np.ndarray, errors: np.ndarray, witnesses: float, usual: float, is_wary: bool = False
    ) -> Self:
        """From hidden anchors, which are worth so many independent ``witnesses``, and the ``usual`` ratio.

        Where the samples may be unlike the anchors, as those of another day are, it ``is_wary``: then more imagined
        anchors may widen the radii.
        """
        tested = cls._with_imagined(expected, errors, witnesses, usual, ASSESS.prior_witnesses)
        wary = cls._with_imagined(expected, errors, witnesses, usual, ASSESS.new_witnesses) if is_wary else tested
        return cls(np.maximum(tested.radii, wary.radii), tested.means)

    @classmethod
    def _with_imagined(
        cls, expected: np.ndarray, errors: np.ndarray, witnesses: float, usual: float, imagined: float
    ) -> Self:
        spread = ASSESS.ratio_spread
        logs, ratios, middle = np.log(expected), errors / expected, np.log(usual) - ndtri(COVERAGE) * spread
        weights = np.exp(-np.square((KNOTS[:, None] - logs) / ASSESS.bandwidth) / 2) * witnesses / max(1, len(logs))
        below = weights @ ndtr((_RATIOS - np.log(ratios + 1e-9)[:, None]) / _SMOOTHING)
        below += imagined * ndtr((_RATIOS - middle) / spread)
        # A percentile of few values is more often too low than too high, as conformal prediction allows for.
        total = weights.sum(axis=1) + imagined
        levels = COVERAGE * (total + (1 - imagined / total) / 2)
        radii = np.array([np.interp(level, row, _RATIOS) for level, row in zip(levels, below, strict=True)])
        means = np.log((weights @ ratios + imagined * np.exp(middle + spread**2 / 2)) / total)
        # Gross errors make up a mean, but are too rare for one knot to learn of. All anchors together get half a say.
        return cls(radii, (means + np.log(errors.sum() / expected.sum() + 1e-9)) / 2 if len(errors) else means)

    def radius90(self, expected: np.ndarray) -> np.ndarray:
        return expected * np.exp(np.interp(np.log(expected), KNOTS, self.radii))

    def forecast(self, expected: np.ndarray) -> float:
        """The mean error of samples of which these errors are expected."""
        means = expected * np.exp(np.interp(np.log(expected), KNOTS, self.means))
        return float(means.mean()) if len(means) else 0.0


def ratio_of_paths(unmodelled: float, explained: float) -> float:
    """Of ``radius90`` to the error that a map of paths expects. It expects too little of what it does not model.

    That is the share ``unmodelled`` of the paths' variance that is no mere noise, and so may not average out; and all
    but the share ``explained`` of the paths, which may be taken for a source's: that error grows with their odds.
    """
    of_noise = ASSESS.noise_ratio * (ASSESS.usual_ratio / ASSESS.noise_ratio) ** unmodelled**2
    return float(of_noise * min(np.hypot(1, 1 / explained - 1), ASSESS.usual_ratio / ASSESS.noise_ratio))
