"""Where each sample may be: a small mixture, so that it can stay undecided between two places."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import softmax

from semikhorn_dist.jobs.sampling import by_place
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import geometric_median, spacings

COMPONENTS = 8
_TAILS = 3
_TAIL_WEIGHT = 0.2
_TAIL_WIDTH = 3.0
_SITE_WIDTH = 0.5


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

    @cached_property
    def spacing(self) -> float:
        """Of the estimates, were they spread evenly over the ground that they cover. Thinning hides their clumps."""
        some = self.positions[spread_evenly(by_place(self.positions), max(5, len(self.points) // 7))]
        return float(np.median(spacings(some)) * np.sqrt(len(some) / len(self.points)))

    @property
    def doubts(self) -> np.ndarray:
        """(sample, 2): both, from which radii are calibrated."""
        return np.column_stack([self.doubt, self.width])

    def replacing(self, samples: np.ndarray, other: "Belief") -> "Belief":
        """With ``other`` as the belief about these samples."""
        size = max(self.weights.shape[1], other.weights.shape[1])
        joined = self._padded(size)
        for values, new in zip(joined, other._padded(size), strict=True):
            values[samples] = new
        return Belief(*joined)

    def mixed(self, other: "Belief", share: float = 0.5) -> "Belief":
        """This, or with the chance ``share`` the other. The heaviest component of each is always kept."""
        weights = np.hstack([(1 - share) * self.weights, share * other.weights])
        rank = weights + np.isin(np.arange(weights.shape[1]), [0, self.weights.shape[1]])
        kept = np.arange(len(weights))[:, None], np.argsort(-rank, axis=1, kind="stable")[:, :COMPONENTS]
        points, widths = np.hstack([self.points, other.points]), np.hstack([self.widths, other.widths])
        return Belief.strongest(points[kept], np.log(weights[kept] + 1e-300), widths[kept])

    def pruned(self) -> "Belief":
        """With the weight of each component given to an earlier one that covers it, to save searching both."""
        points, weights = self.points @ [1, 1j], self.weights.copy()
        for late in range(1, weights.shape[1]):
            covers = np.abs(points[:, :late] - points[:, [late]]) < self.widths[:, :late]
            covers &= (weights[:, :late] > 0) & (self.widths[:, [late]] < 1.5 * self.widths[:, :late])
            rows = np.flatnonzero(covers.any(axis=1) & (self.widths[:, late] > 0.5 * self.widths[:, 0]))
            weights[rows, covers[rows].argmax(axis=1)] += weights[rows, late]
            weights[rows, late] = 0
        return Belief(self.points, weights, self.widths)

    def _padded(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slots = np.arange(size).clip(max=self.weights.shape[1] - 1)
        return self.points[:, slots], self.weights[:, slots] * (slots == np.arange(size)), self.widths[:, slots]

    def loosened(self) -> "Belief":
        """With tails, and a component that spans the site: a chart may be folded where nothing shows it."""
        one = np.ones((len(self.points), 1))
        return self.with_tails().beside(
            Belief(self.points[:, :1], _TAIL_WEIGHT * one, np.maximum(_SITE_WIDTH, self.widths[:, :1]))
        )

    def beside(self, other: "Belief") -> "Belief":
        return Belief(
            *(np.hstack([getattr(self, name), getattr(other, name)]) for name in ("points", "weights", "widths"))
        )

    def with_tails(self) -> "Belief":
        """Wide copies of the heaviest components added, so that new evidence can lead further away."""
        heaviest = np.s_[:, :_TAILS]
        return self.beside(
            Belief(self.points[heaviest], _TAIL_WEIGHT * self.weights[heaviest], _TAIL_WIDTH * self.widths[heaviest])
        )

    def updated(self, points: np.ndarray, log_evidence: np.ndarray, widths: np.ndarray) -> "Belief":
        """Bayes' rule, given where new evidence moves each component and how likely it is under it."""
        return Belief.strongest(points, np.log(self.weights + 1e-300) + log_evidence, widths)
