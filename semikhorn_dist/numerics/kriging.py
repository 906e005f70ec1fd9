"""Gaussian-process regression in the plane."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist


def matern(points: np.ndarray, others: np.ndarray, length: float) -> np.ndarray:
    """The (point, other) correlations of a field that is once differentiable."""
    # Far tails would underflow into subnormal numbers, on which BLAS crawls.
    scaled = (cdist(points, others) * (np.sqrt(3) / length)).clip(max=30)
    return (1 + scaled) * np.exp(-scaled)


class Field:
    """Values (point, channel) whose channels each have the (point, point) ``kernel`` for their covariance.

    A point's noise is a variance over its weight. One decomposition serves all variances, so many are tried cheaply.
    """

    def __init__(self, kernel: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        self._roots = np.ones((len(kernel), 1)) if weights is None else np.sqrt(weights)[:, None]
        self._sizes, modes = linalg.eigh(self._roots * kernel * self._roots.T, check_finite=False, driver="evd")
        self._modes = self._roots * modes
        self._amounts = self._modes.T @ values

    def misfit(self, noise: float) -> float:
        """Minus the log marginal likelihood, up to a constant."""
        variances = self._sizes + noise
        volume = np.log(variances).sum() / 2 - np.log(self._roots).sum()
        return float((np.square(self._amounts).T / variances).sum() / 2 + self._amounts.shape[1] * volume)

    def left_out(self, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """By how much the other points miss each one's values, and the (point,) variance of the field there."""
        scaled = self._modes / (self._sizes + noise)
        precisions = (scaled * self._modes).sum(axis=1)
        return scaled @ self._amounts / precisions[:, None], 1 / precisions - noise / self._roots[:, 0] ** 2

    def at(self, across: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean at each node, and by how much its variance falls, from the (node, point) kernel."""
        roots = np.sqrt(self._sizes + noise)
        gains = across @ (self._modes / roots)
        return gains @ (self._amounts / roots[:, None]), np.square(gains).sum(axis=1)


def reduced_basis(points: np.ndarray, knots: np.ndarray, length: float) -> np.ndarray:
    """(point, knot): the same field as a sum of these functions with standard normal weights.

    It is exact at the knots, and lacks what varies between them. So its cost grows only linearly with the points.
    """
    root = linalg.cholesky(matern(knots, knots, length), lower=True, check_finite=False)
    return linalg.solve_triangular(root, matern(knots, points, length), lower=True, check_finite=False).T
