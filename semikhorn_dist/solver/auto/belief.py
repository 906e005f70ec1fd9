"""Where each sample may be: a small mixture, so that it can stay undecided between two places."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import softmax

from semikhorn_dist.numerics.interpolation import geometric_median

COMPONENTS = 8
_TAILS = 3
_TAIL_WEIGHT = 0.2
_TAIL_WIDTH = 3.0


@dataclass(frozen=True)
class Belief:
    points: np.ndarray
    """(sample, component, 2)."""
    weights: np.ndarray
    """(sample, component); rows sum to 1."""
    widths: np.ndarray
    """(sample, component): the standard deviation in each coordinate."""

    @classmethod
    def strongest(cls, points: np.ndarray, log_weights: np.ndarray, widths: np.ndarray) -> Self:
        """The mixture of the heaviest components, heaviest first."""
        order = np.argsort(-log_weights, axis=1, kind="stable")[:, :COMPONENTS]
        rows = np.arange(len(order))[:, None]
        return cls(points[rows, order], softmax(log_weights[rows, order], axis=1), widths[rows, order])

    def __getitem__(self, samples: np.ndarray) -> "Belief":
        return Belief(self.points[samples], self.weights[samples], self.widths[samples])

    @cached_property
    def _median(self) -> tuple[np.ndarray, np.ndarray]:
        return geometric_median(self.weights, self.points, np.sqrt(2) * self.widths)

    @property
    def positions(self) -> np.ndarray:
        """The estimates with the least expected error."""
        return self._median[0]

    @property
    def doubt(self) -> np.ndarray:
        """That expected error."""
        return self._median[1]

    @property
    def width(self) -> np.ndarray:
        """The expected error if the sample were sure of its component."""
        return np.exp((self.weights * np.log(self.widths)).sum(axis=1))

    def with_tails(self) -> "Belief":
        """Wide copies of the heaviest components added, so that new evidence can lead further away."""
        return Belief(
            np.hstack([self.points, self.points[:, :_TAILS]]),
            np.hstack([self.weights, _TAIL_WEIGHT * self.weights[:, :_TAILS]]),
            np.hstack([self.widths, _TAIL_WIDTH * self.widths[:, :_TAILS]]),
        )

    def updated(self, points: np.ndarray, log_evidence: np.ndarray, widths: np.ndarray) -> "Belief":
        """Bayes' rule, given where new evidence moves each component and how likely it is under it."""
        return Belief.strongest(points, np.log(self.weights + 1e-300) + log_evidence, widths)
