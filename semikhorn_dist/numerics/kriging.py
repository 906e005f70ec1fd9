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
    """A Gaussian process for (point, channel) values, whose channels each have the covariance ``kernel``.

    A point's noise variance is ``noise`` over its weight. One eigendecomposition serves all values of ``noise``.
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
        """Return the leave-one-out residuals of the values, and the field's (point,) leave-one-out variances."""
        scaled = self._modes / (self._sizes + noise)
        precisions = (scaled * self._modes).sum(axis=1)
        return scaled @ self._amounts / precisions[:, None], 1 / precisions - noise / self._roots[:, 0] ** 2

    def at(self, across: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean at each node, and the reduction of its variance, from the (node, point) kernel."""
        roots = np.sqrt(self._sizes + noise)
        gains = across @ (self._modes / roots)
        return gains @ (self._amounts / roots[:, None]), np.square(gains).sum(axis=1)


def reduced_basis(points: np.ndarray, knots: np.ndarray, length: float) -> np.ndarray:
    """Return (point, knot) basis functions whose sum with standard normal weights approximates a Matérn field.

    It is exact at the knots, and lacks what varies between them. So its cost grows only linearly with the points.
    """
    root = linalg.cholesky(matern(knots, knots, length), lower=True, check_finite=False)
    return linalg.solve_triangular(root, matern(knots, points, length), lower=True, check_finite=False).T
