"""The latent side of t-SNEkhorn: the Student kernel K = 1 / (1 + d²), and its Sinkhorn scaling.

The doubly stochastic latent affinity is B = w wᵀ ∘ K, the diagonal included. Positions are (sample, 2), in
units of the kernel's width.
"""

from collections.abc import Callable

import numba
import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.numerics.kernels import kernel

KernelSums = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function from positions z and weights w to the (sample, 3) columns Σⱼ wⱼ Kᵢⱼ and Σⱼ wⱼ Kᵢⱼ² (zᵢ - zⱼ)."""


def exact_sums(positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    x, y = np.ascontiguousarray((positions - np.median(positions, axis=0)).T, np.float32)
    return _all_pairs(x, y, weights.astype(np.float32))


def sinkhorn(
    positions: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    sums: KernelSums = exact_sums,
    tolerance: float = 1e-5,
    max_iterations: int = 100,
) -> tuple[np.ndarray, float]:
    """Find the weights w that make w wᵀ ∘ K doubly stochastic, for the Student kernel K = 1 / (1 + d²).

    Each round takes w ← √(w / Kw).

    Parameters
    ----------
    positions : (sample, 2)
        In units of the kernel's width.
    weights : (sample,), optional
        A start, such as the weights of nearby positions.
    sums : callable
        Adds up the kernel. By default it takes all pairs.
    tolerance : float
        The error in a row's sum at which to stop.
    max_iterations : int
        The most rounds.

    Returns
    -------
    weights : (sample,)
    error : float
        The largest error that is left in a row's sum.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> weights, error = sk.sinkhorn(np.random.default_rng(0).normal(size=(100, 2)))
    >>> weights.shape, error < 1e-5
    ((100,), True)
    """
    weights = np.ones(len(positions)) if weights is None else weights
    for iteration in range(max_iterations + 1):
        rows = weights * sums(positions, weights)[:, 0]
        error = float(np.abs(rows - 1).max())
        if error <= tolerance or iteration == max_iterations:
            break
        weights = weights / np.sqrt(rows)
    return weights, error


def attraction(affinity: csr_array, positions: np.ndarray) -> np.ndarray:
    """The columns Σⱼ Gᵢⱼ ln(1 + d²), Σⱼ Gᵢⱼ Kᵢⱼ (zᵢ - zⱼ) and Σⱼ Gᵢⱼ Kᵢⱼ: (sample, 4).

    G is symmetric, so the first column counts each pair twice in one of its rows. Only that column's total is
    meaningful.
    """
    indices = affinity.indices.astype(np.int32, copy=False).view(np.uint32)
    return _along_edges(affinity.indptr.astype(np.int64), indices, affinity.data, np.ascontiguousarray(positions))


@kernel(parallel=True)
def _all_pairs(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.empty((len(x), 3))
    for i in numba.prange(len(x)):
        out[i, 0], out[i, 1], out[i, 2] = sum_over_points(x[i], y[i], x, y, weights)
    return out


@kernel(fastmath=True, error_model="numpy", forceinline=True)
def sum_over_points(
    x0: np.float32, y0: np.float32, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[float, ...]:
    one = np.float32(1)
    total = push_x = push_y = np.float32(0)
    for j in range(len(x)):
        dx, dy = x0 - x[j], y0 - y[j]
        kernel = one / (one + dx * dx + dy * dy)
        term = weights[j] * kernel
        total, push_x, push_y = total + term, push_x + term * kernel * dx, push_y + term * kernel * dy
    return float(total), float(push_x), float(push_y)


@kernel(parallel=True, fastmath=True, error_model="numpy")
def _along_edges(starts: np.ndarray, others: np.ndarray, affinities: np.ndarray, positions: np.ndarray) -> np.ndarray:
    out = np.empty((len(positions), 4))
    for i in numba.prange(len(positions)):
        cost = pull_x = pull_y = stiffness = 0.0
        for edge in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = others[edge]
            dx, dy = positions[i, 0] - positions[j, 0], positions[i, 1] - positions[j, 1]
            spread = 1 + dx * dx + dy * dy
            spring = affinities[edge] / spread
            pull_x, pull_y, stiffness = pull_x + spring * dx, pull_y + spring * dy, stiffness + spring
            # Alternating which end of a pair pays for the logarithm shares the work evenly among threads.
            if (j > i) == ((i + j) & 1 == 1):
                cost += 2 * affinities[edge] * np.log(np.float32(spread))
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = cost, pull_x, pull_y, stiffness
    return out
