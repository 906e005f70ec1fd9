"""Small positive definite systems, for compiled kernels, where a call to LAPACK would cost more than the work."""

import numpy as np

from semikhorn_dist.numerics.kernels import kernel

_ONE = np.uint64(1)
"""Unsigned indices spare Numba its test for negative ones."""


@kernel(error_model="numpy")
def cholesky(matrix: np.ndarray, damping: float, factor: np.ndarray) -> None:
    """Factorise the lower triangle of ``matrix``, with its diagonal raised by the share ``damping``.

    Four rows are summed side by side, since each sum alone would wait for its last term.
    """
    last = np.uint64(len(matrix) - 1)
    for j in range(np.uint64(len(matrix))):
        for first in range(j, last + _ONE, np.uint64(4)):
            a = np.uint64(first)
            b = min(a + _ONE, last)
            c = min(b + _ONE, last)
            d = min(c + _ONE, last)
            of_a, of_b, of_c, of_d = matrix[a, j], matrix[b, j], matrix[c, j], matrix[d, j]
            for k in range(j):
                of_a, of_b = of_a - factor[a, k] * factor[j, k], of_b - factor[b, k] * factor[j, k]
                of_c, of_d = of_c - factor[c, k] * factor[j, k], of_d - factor[d, k] * factor[j, k]
            factor[a, j], factor[b, j], factor[c, j], factor[d, j] = of_a, of_b, of_c, of_d
        factor[j, j] = root = np.sqrt(max(factor[j, j] + damping * matrix[j, j], 1e-12))
        for i in range(j + _ONE, last + _ONE):
            factor[i, j] /= root


@kernel(error_model="numpy")
def inverse_diagonal(factor: np.ndarray) -> np.ndarray:
    """Return the diagonal of a matrix's inverse, from its Cholesky factor."""
    inverse, found = np.zeros(factor.shape), np.zeros(len(factor))
    for i in range(len(factor)):
        inverse[i, i] = 1
        for k in range(i):
            for j in range(k + 1):
                inverse[i, j] -= factor[i, k] * inverse[k, j]
        for j in range(i + 1):
            inverse[i, j] /= factor[i, i]
            found[j] += inverse[i, j] ** 2
    return found


@kernel(error_model="numpy")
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
