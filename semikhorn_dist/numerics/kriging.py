"""Gaussian-process regression in the plane."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist


def matern(points: np.ndarray, others: np.ndarray, length: float) -> np.ndarray:
    """The (point, other) correlations of a field that is once differentiable."""
    # Far tails would underflow into subnormal numbers, on which BLAS crawls.
    scaled = (cdist(points, others) * (np.sqrt(3) / length)).clip(max=30)
    return (1 + scaled) * np.exp(-scaled)


def kriged(among: np.ndarray, across: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean at each node, and by how much its variance falls.

    ``among`` are the covariances of the (point, ...) ``values``, with their noise, and ``across`` (point, node).
    """
    factor = linalg.cholesky(among, lower=True, check_finite=False)
    gains, whitened = (linalg.solve_triangular(factor, v, lower=True, check_finite=False) for v in (across, values))
    return gains.T @ whitened, np.square(gains).sum(axis=0)
