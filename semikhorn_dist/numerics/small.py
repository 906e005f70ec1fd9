"""Small positive definite systems, for compiled kernels, where a call to LAPACK would cost more than the work."""

import numba
import numpy as np


@numba.njit(cache=True, error_model="numpy")
def cholesky(matrix: np.ndarray, damping: float, factor: np.ndarray) -> None:
    """Factorise the lower triangle of ``matrix``, with its diagonal raised by the share ``damping``."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = rest / factor[j, j] if j < i else np.sqrt(max(rest + damping * matrix[i, i], 1e-12))


@numba.njit(cache=True, error_model="numpy")
def substitute(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve the factorised system in place."""
    for i in range(len(values)):
        rest = values[i]
        for k in range(i):
            rest -= factor[i, k] * values[k]
        values[i] = rest / factor[i, i]
    for i in range(len(values) - 1, -1, -1):
        values[i] /= factor[i, i]
        for k in range(i):
            values[k] -= factor[i, k] * values[i]
    return values
