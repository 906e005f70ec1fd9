"""Where each sample may be: a small Gaussian mixture, so that it can stay undecided between two places."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import softmax

from semikhorn_dist.constants import BELIEF
from semikhorn_dist.numerics.interpolation import geometric_median

TINY = 1e-300
"""A small number that is added to a weight, to keep its logarithm finite."""


def isotropic(widths: np.ndarray) -> np.ndarray:
    """The (..., 2, 2) covariances with these standard deviations in each coordinate."""
    return np.square(widths)[..., None, None] * np.eye(2)


def widths_of(covariances: np.ndarray) -> np.ndarray:
    """Return the width of each (..., 2, 2) covariance: the root of the mean variance of the two coordinates."""
    return np.sqrt((covariances[..., 0, 0] + covariances[..., 1, 1]) / 2)


def inverted(matrices: np.ndarray) -> np.ndarray:
    """Invert symmetric (..., 2, 2) matrices in closed form, since LAPACK is mostly overhead at this size."""
    adjugates = matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return adjugates / determinants(matrices)[..., None, None]


def determinants(matrices: np.ndarray) -> np.ndarray:
    """Return the determinants of positive definite (..., 2, 2) matrices, with a floor against rounding to 0."""
    diagonal = matrices[..., 0, 0] * matrices[..., 1, 1]
    return np.maximum(diagonal - matrices[..., 0, 1] ** 2, 1e-12 * diagonal)


@dataclass(frozen=True)
class Belief:
    points: np.ndarray
    """The (sample, component, 2) means of the components, heaviest first."""
    weights: np.ndarray
    """The (sample, component) weights. Rows sum to 1, except in a prior for a search, where only ratios count."""
    covariances: np.ndarray
    """The (sample, component, 2, 2) covariances of the components."""

    @classmethod
    def strongest(cls, points: np.ndarray, log_weights: np.ndarray, covariances: np.ndarray) -> Self:
        """The mixture of the heaviest components."""
        order = np.argsort(-log_weights, axis=1, kind="stable")[:, : BELIEF.components]
        rows = np.arange(len(order))[:, None]
        return cls(points[rows, order], softmax(log_weights[rows, order], axis=1), covariances[rows, order])

    @classmethod
    def around(cls, points: np.ndarray, widths: np.ndarray | float) -> Self:
        """Return a belief with one isotropic Gaussian at each of the (sample, 2) points."""
        ones = np.ones((len(points), 1))
        return cls(points[:, None], ones, isotropic(ones * np.reshape(widths, (-1, 1))))

    @classmethod
    def normal(cls, points: np.ndarray, covariances: np.ndarray) -> Self:
        """Return a belief with one Gaussian for each sample, with these means and covariances."""
        return cls(points[:, None], np.ones((len(points), 1)), covariances[:, None])

    @classmethod
    def joined(cls, batches: Iterable["Belief"], size: int | None = None) -> Self:
        """Join the beliefs about batches of samples, cut or padded to ``size`` components, or to the usual number."""
        padded = (each.padded(size or BELIEF.components) for each in batches)
        return cls(*map(np.concatenate, zip(*padded, strict=True)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, samples: np.ndarray | slice | tuple[slice, slice]) -> "Belief":
        return Belief(self.points[samples], self.weights[samples], self.covariances[samples])

    @cached_property
    def widths(self) -> np.ndarray:
        """The (sample, component) standard deviations, as the root mean square over both coordinates."""
        return widths_of(self.covariances)

    @property
    def log_weights(self) -> np.ndarray:
        return np.log(self.weights + TINY)

    @cached_property
    def _median(self) -> tuple[np.ndarray, np.ndarray]:
        return geometric_median(self.weights, self.points, np.sqrt(2) * self.widths)

    @property
    def positions(self) -> np.ndarray:
        """The (sample, 2) geometric medians of the mixtures, which have the least expected error."""
        return self._median[0]

    @property
    def expected_error(self) -> np.ndarray:
        return self._median[1]

    @property
    def scatter(self) -> np.ndarray:
        """The (sample, 2, 2) covariances whose trace is the expected error squared. A light, far mode barely counts."""
        offsets = self.points - self.positions[:, None]
        shares = (
            self.weights * self.expected_error[:, None] / np.sqrt(np.square(offsets).sum(axis=2) + 2 * self.widths**2)
        )
        around = (offsets * shares[..., None]).swapaxes(1, 2) @ offsets
        return around + np.einsum("sk,skab->sab", shares, self.covariances)

    def replacing(self, samples: np.ndarray, other: "Belief") -> "Belief":
        """Return a copy in which ``other`` is the belief about these samples."""
        size = max(self.weights.shape[1], other.weights.shape[1])
        joined = self.padded(size)
        for values, new in zip(joined, other.padded(size), strict=True):
            values[samples] = new
        return Belief(*joined)

    def padded(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return copies of the three arrays, cut or padded to ``size`` components. The padding has no weight."""
        slots = np.arange(size).clip(max=self.weights.shape[1] - 1)
        return self.points[:, slots], self.weights[:, slots] * (slots == np.arange(size)), self.covariances[:, slots]

    def moved(self, move: Callable[[np.ndarray], np.ndarray], widening: np.ndarray | float) -> "Belief":
        """Return the belief in another frame: ``move`` maps the means, and ``widening`` scales the deviations."""
        return Belief(move(self.points), self.weights, np.square(widening) * self.covariances)

    def heaviest(self, count: int = 1) -> "Belief":
        return Belief(self.points[:, :count], self.weights[:, :count], self.covariances[:, :count])

    def beside(self, other: "Belief", weight: float = 1.0) -> "Belief":
        """Append the components of ``other``, with their weights multiplied by ``weight``. Nothing is normalised."""
        return Belief(
            np.hstack([self.points, other.points]),
            np.hstack([self.weights, weight * other.weights]),
            np.hstack([self.covariances, other.covariances]),
        )

    def mixed(self, other: "Belief", share: float = 0.5) -> "Belief":
        """Mix in ``other`` with the probability ``share``. The heaviest component of each belief is always kept."""
        both = replace(self, weights=(1 - share) * self.weights).beside(other, share)
        rank = both.weights + np.isin(np.arange(both.weights.shape[1]), [0, self.weights.shape[1]])
        kept = np.arange(len(self))[:, None], np.argsort(-rank, axis=1, kind="stable")[:, : BELIEF.components]
        return Belief.strongest(both.points[kept], both.log_weights[kept], both.covariances[kept])

    def drawn_to(self, other: "Belief") -> "Belief":
        """Move each sample to the weighted mean of both beliefs that has the least variance. The widths stay.

        The two rest on the same data, so their errors are taken to correlate by a half. A belief then counts for
        nothing where the other is twice as sure.
        """
        ratios = (self.expected_error / other.expected_error)[:, None, None]
        shares = ((ratios**2 - ratios / 2) / (ratios**2 - ratios + 1)).clip(0, 1)
        return replace(self, points=self.points + shares * (other.positions[:, None] - self.points))

    def with_tails(self) -> "Belief":
        """Add wide copies of the heaviest components, so that new evidence can lead further away."""
        heaviest = self.heaviest(BELIEF.tails)
        wide = replace(heaviest, covariances=BELIEF.tail_width**2 * heaviest.covariances)
        return self.beside(wide, BELIEF.tail_weight)

    def or_anywhere(self) -> "Belief":
        """Add wide tails and a component that spans the site, since a chart may be folded without any sign of it."""
        anywhere = Belief.around(self.points[:, 0], np.maximum(BELIEF.site_width, self.widths[:, 0]))
        return self.with_tails().beside(anywhere, BELIEF.tail_weight)

    def merged(self) -> "Belief":
        """Give the weight of each component to an earlier one that covers it, to save searching both."""
        points, weights, widths = self.points @ [1, 1j], self.weights.copy(), self.widths
        for late in range(1, weights.shape[1]):
            covers = np.abs(points[:, :late] - points[:, [late]]) < widths[:, :late]
            covers &= (weights[:, :late] > 0) & (widths[:, [late]] < BELIEF.like_width * widths[:, :late])
            rows = np.flatnonzero(covers.any(axis=1) & (BELIEF.like_width * widths[:, late] > widths[:, 0]))
            weights[rows, covers[rows].argmax(axis=1)] += weights[rows, late]
            weights[rows, late] = 0
        return replace(self, weights=weights)
