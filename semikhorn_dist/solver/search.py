"""The search for a position, whatever the evidence:

    ln p(x) = ln prior(x) + Σ over factors of ln L(x)

Gauss-Newton climbs from given starts. The factors are blurred at first and then sharpened, which is graduated
non-convexity. Laplace's approximation gives each peak's covariance and its evidence. The leading axes of all arrays
number the starts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from semikhorn_dist.constants import SEARCH
from semikhorn_dist.evidence.terms import GAUSSIAN
from semikhorn_dist.solver.model.belief import determinants, inverted


class Factor(Protocol):
    def linearised(self, points: np.ndarray, blurs: np.ndarray) -> np.ndarray:
        """Return (..., 6): the Gauss-Newton matrix as xx, xy and yy, the gradient, and the log-likelihood.

        The likelihood is blurred as if the (..., 2) ``points`` were uncertain by ``blurs`` times the size of the area
        that is searched. The factor eliminates its own unknowns, such as clocks.
        """


@dataclass(frozen=True)
class Prior:
    """A prior on the position: a bivariate Student's t. With few degrees of freedom, evidence can lead far from it."""

    centres: np.ndarray
    covariances: np.ndarray
    freedom: float = GAUSSIAN

    @cached_property
    def _precisions(self) -> np.ndarray:
        return inverted(self.covariances)

    def linearised(self, points: np.ndarray) -> np.ndarray:
        """Return the same six values as a :class:`Factor`. The last is the logarithm of 2π times the density."""
        pulls = _times(self._precisions, self.centres - points)
        squares = np.einsum("...a,...a->...", self.centres - points, pulls)
        holds = ((self.freedom + 2) / (self.freedom + squares))[..., None]
        logs = -(self.freedom / 2 + 1) * np.log1p(squares / self.freedom) - np.log(determinants(self.covariances)) / 2
        return np.concatenate([holds * self._precisions[..., [0, 0, 1], [0, 1, 1]], holds * pulls, logs[..., None]], -1)


class Peaks(NamedTuple):
    points: np.ndarray
    covariances: np.ndarray
    evidence: np.ndarray
    """The log marginal likelihood: this peak's part of the integral of the likelihood over the prior."""


def sharpening(ratio: float, steps: int) -> np.ndarray:
    """Return the blur of each step, for a start anywhere in the searched area.

    It shrinks, and is 0 in the last steps.
    """
    numbers = np.arange(1, steps + 1)
    return np.where(numbers <= SEARCH.blurred_steps, ratio**numbers, 0)


def climbed(
    factors: Sequence[Factor], prior: Prior, points: np.ndarray, blurs: np.ndarray, longest: np.ndarray | float = np.inf
) -> Peaks:
    """Climb from the (..., 2) ``points`` to peaks, by one step for each of the (step,) or (step, ...) ``blurs``.

    No step is longer than ``longest``, or than half the way back to the prior's centre where that is more.
    """
    of_prior = prior.linearised(points)
    for blur in blurs:
        own = np.broadcast_to(blur, points.shape[:-1])
        of_factors = sum((factor.linearised(points, own) for factor in factors), np.zeros_like(of_prior))
        sums = of_factors + of_prior
        covariances = inverted(sums[..., [[0, 1], [1, 2]]])
        steps = _times(covariances, sums[..., 3:5])
        limits = np.maximum(longest, _lengths(points - prior.centres) / 2)
        points = points + steps / np.maximum(1, _lengths(steps) / limits)[..., None]
        of_prior = prior.linearised(points)
    # The factors' values are from before the last step, so a peak that is still far off is not credited with it.
    return Peaks(points, covariances, of_factors[..., 5] + of_prior[..., 5] + np.log(determinants(covariances)) / 2)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return matrices[..., 0] * vectors[..., :1] + matrices[..., 1] * vectors[..., 1:]
