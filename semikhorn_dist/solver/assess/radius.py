"""Error radii and the forecast of the mean error, calibrated on hidden anchors.

A method gives an expected error for each sample. The radius is that, times the 90th percentile of the ratio of true to
expected error among the hidden anchors with a similar expected error. A few imagined anchors with the usual ratios act
as a prior, so the radii stay near what the method says where few real anchors have tested it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from semikhorn_dist.constants import ASSESS

COVERAGE = 0.9
KNOTS = np.linspace(-12, 4, 161)
"""The logarithms of the expected errors, in spreads, at which the ratios are tabulated. Stored fits depend on them."""
_RATIOS = np.linspace(-8, 8, 321)
"""The grid of log ratios on which a percentile is sought."""
_SMOOTHING = 0.1
"""The deviation by which each anchor's log ratio is blurred, so that a radius does not jump when two swap ranks."""


@dataclass(frozen=True)
class Ratios:
    """The log ratios of ``radius90`` and of the mean error to the expected error, tabulated at ``KNOTS``."""

    radii: np.ndarray
    means: np.ndarray

    @classmethod
    def of(
        cls, expected: np.ndarray, errors: np.ndarray, witnesses: float, usual: float, is_wary: bool = False
    ) -> Self:
        """Calibrate on hidden anchors, worth ``witnesses`` independent ones, with ``usual`` as the prior ratio.

        Set ``is_wary`` where the samples may be unlike the anchors, as on another day. A stronger prior may then widen
        the radii.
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
        # Gross errors dominate a mean, but are too rare to estimate at one knot. So the overall ratio gets half the
        # weight.
        return cls(radii, (means + np.log(errors.sum() / expected.sum() + 1e-9)) / 2 if len(errors) else means)

    def radius90(self, expected: np.ndarray) -> np.ndarray:
        return expected * np.exp(np.interp(np.log(expected), KNOTS, self.radii))

    def forecast(self, expected: np.ndarray) -> float:
        """Forecast the true mean error of samples with these expected errors."""
        means = expected * np.exp(np.interp(np.log(expected), KNOTS, self.means))
        return float(means.mean()) if len(means) else 0.0


def ratio_of_paths(unmodelled: float, explained: float) -> float:
    """Return the prior ratio of ``radius90`` to the error that a map of paths expects.

    The ratio grows with what the map does not model. ``unmodelled`` is the share of the paths' variance that is no mere
    noise, and so may not average out. ``explained`` is the share of the paths that sources explain. The rest may be
    mistaken for a source's, and that error grows with their odds.
    """
    of_noise = ASSESS.noise_ratio * (ASSESS.usual_ratio / ASSESS.noise_ratio) ** unmodelled**2
    return float(of_noise * min(np.hypot(1, 1 / explained - 1), ASSESS.usual_ratio / ASSESS.noise_ratio))
