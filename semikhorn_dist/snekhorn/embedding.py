"""The embedding: positions whose latent affinity B is closest to the input affinity G (P4 and P5).

With B = w wᵀ ∘ K doubly stochastic,

    KL(G, B) = Σ G ln G + Σ G ln(1 + d²) + min over w of (wᵀ K w - 2 Σ ln w) - n,

and the minimum is at the Sinkhorn weights. L-BFGS therefore moves the positions and ln w together, at one
pass over the kernel a step, and Sinkhorn's iteration runs only at the start and the end.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.sparse import csr_array
from scipy.special import xlogy
from threadpoolctl import ThreadpoolController

from semikhorn_dist.errors import ConvergenceWarning
from semikhorn_dist.snekhorn.affinity import Affinity
from semikhorn_dist.snekhorn.latent import KernelSums, attraction, exact_sums, sinkhorn
from semikhorn_dist.snekhorn.latent_tree import TreeSums

TOLERANCE = 1e-3
"""Converged once ``_WINDOW`` steps have together gained less than this, in nats per sample."""
_WINDOW = 10
_NEGLIGIBLE = 1e-6
_WEIGHT_STIFFNESS = 3.0
_THREADS = ThreadpoolController()


@dataclass(frozen=True)
class Prior:
    """Adds ½ Σ precision · |position - centre|² to the KL divergence."""

    centres: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class Embedding:
    positions: np.ndarray
    kl: float
    """The KL divergence per sample, without the prior."""
    history: list[float]
    """The objective per sample after each step."""
    converged: bool
    row_sum_error: float
    """The largest error in a row sum of the final latent affinity."""

    @property
    def iterations(self) -> int:
        return len(self.history)

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "positions"} | {
            "iterations": self.iterations
        }


class Divergence:
    """The objective in latent units. Unless ``balanced``, it is t-SNE's, with one normaliser for all pairs."""

    def __init__(self, matrix: csr_array, sums: KernelSums = exact_sums, balanced: bool = True) -> None:
        self.matrix, self.sums, self.balanced = csr_array(matrix, dtype=np.float64, copy=True), sums, balanced
        self.matrix.data[self.matrix.data < _NEGLIGIBLE] = 0
        self.matrix.eliminate_zeros()
        self._constant = xlogy(self.matrix.data, self.matrix.data).sum()

    def __call__(self, positions: np.ndarray, log_weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, and its gradients by the positions and by the log-weights."""
        count, pulls = len(positions), attraction(self.matrix, positions)
        weights = np.exp(log_weights.clip(-30, 5)) if self.balanced else np.ones(count)
        sums = self.sums(positions, weights) * weights[:, None]
        value = self._constant + pulls[:, 0].sum()
        if self.balanced:
            value += sums[:, 0].sum() - 2 * log_weights.sum() - count
            return value, 4 * (pulls[:, 1:3] - sums[:, 1:]), 2 * (sums[:, 0] - 1)
        mean = max(sums[:, 0].mean() - 1, 1e-12)
        return value + count * np.log(mean), 4 * (pulls[:, 1:3] - sums[:, 1:] / mean), np.zeros(count)

    def balance(self, positions: np.ndarray, weights: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, float]:
        if not self.balanced:
            return np.ones(len(positions)), 0.0
        return sinkhorn(positions, weights, sums=self.sums, tolerance=tolerance, max_iterations=30)


def embed(
    affinity: Affinity | csr_array,
    start: np.ndarray,
    *,
    fixed: np.ndarray | None = None,
    latent_scale: float = 1.0,
    prior: Prior | None = None,
    max_iterations: int = 1000,
    approximate: bool = False,
    balanced: bool = True,
) -> Embedding:
    """Solve the paper's P4 or P5: move points until their latent affinity is nearest to ``affinity`` in KL divergence.

    Parameters
    ----------
    affinity : Affinity or sparse (sample, sample)
        From :func:`symmetric_entropic_affinity`.
    start : (sample, 2)
        Where the descent begins.
    fixed : (sample,) of bool, optional
        The anchors, which stay at their start. With none and no prior, the result is centred.
    latent_scale : float
        The width of the Student kernel, in the unit of ``start``.
    prior : Prior, optional
        Pulls each sample towards its row of ``centres`` (sample, 2), with its ``precision`` (sample,).
    max_iterations : int
        The most steps of L-BFGS.
    approximate : bool
        Whether to add up the kernel on a tree, which is faster for many thousands of samples.
    balanced : bool
        False gives plain t-SNE, for a symmetric affinity with no diagonal whose entries sum to the number of samples.

    Returns
    -------
    Embedding
        It has the ``positions`` (sample, 2), the ``kl`` divergence in nats a sample, the ``history`` of the objective,
        and whether the descent ``converged``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.spatial.distance import cdist
    >>> import semikhorn_dist as sk
    >>> points = 10 * np.random.default_rng(0).random((100, 2))
    >>> affinity = sk.symmetric_entropic_affinity(cdist(points, points), perplexity=10)
    >>> embedding = sk.embed(affinity, points.round(), fixed=np.arange(100) < 15)
    >>> embedding.positions.shape, embedding.converged
    ((100, 2), True)
    """
    matrix = affinity.matrix if isinstance(affinity, Affinity) else affinity
    divergence = Divergence(matrix, TreeSums() if approximate else exact_sums, balanced)
    count, origin = len(start), start.mean(axis=0)
    fixed = np.zeros(count, bool) if fixed is None else fixed
    first = (start - origin) / latent_scale
    centres = first if prior is None else (prior.centres - origin) / latent_scale
    precision = (np.zeros(count) if prior is None else prior.precision * latent_scale**2)[:, None]
    first_weights = np.log(divergence.balance(first, None, 0.1)[0])
    # Scaling each variable by its curvature spares L-BFGS from learning it. Fixed samples get scale 0.
    springs = attraction(divergence.matrix, first)[:, 3] - divergence.matrix.diagonal()
    steps = ~fixed[:, None] / np.sqrt(4 * springs.clip(0.1 * np.median(springs) + 1e-9)[:, None] + precision)
    steps = np.hstack([steps, steps, np.full((count, 1), _WEIGHT_STIFFNESS**-0.5)])

    def unpack(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = moves.reshape(count, 3) * steps
        return first + scaled[:, :2], first_weights + scaled[:, 2]

    def objective(moves: np.ndarray) -> tuple[float, np.ndarray]:
        positions, log_weights = unpack(moves)
        value, by_position, by_weight = divergence(positions, log_weights)
        pull = precision * (positions - centres)
        gradient = np.column_stack([by_position + pull, by_weight]) * steps
        return value + (pull * (positions - centres)).sum() / 2, gradient.ravel()

    moves, history, converged = _descend(objective, 3 * count, count, max_iterations)
    if not converged:
        message = f"The embedding did not converge in {max_iterations} steps. Raise max_iterations."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    latent, log_weights = unpack(moves)
    weights, error = divergence.balance(latent, np.exp(log_weights), 1e-3)
    positions = np.where(fixed[:, None], start, latent * latent_scale + origin)
    if prior is None and not fixed.any():
        positions -= positions.mean(axis=0)
    return Embedding(positions, float(divergence(latent, np.log(weights))[0] / count), history, converged, error)


def _descend(objective: Any, size: int, samples: int, max_iterations: int) -> tuple[np.ndarray, list[float], bool]:
    history: list[float] = []

    def settled() -> bool:
        return len(history) > _WINDOW and history[-1 - _WINDOW] - history[-1] < TOLERANCE

    def watch(intermediate_result: OptimizeResult) -> None:
        history.append(float(intermediate_result.fun / samples))
        if settled():
            raise StopIteration

    options = {"maxiter": max_iterations, "maxcor": 6, "maxls": 10, "ftol": 0, "gtol": 1e-9}
    # Idle BLAS threads spin, and would take the cores from the kernels.
    with _THREADS.limit(limits=1, user_api="blas"):
        found = minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", callback=watch, options=options)
    # A line search that fails has met the kernels' rounding, which is as far as descent can go.
    return found.x, history, bool(np.isfinite(found.fun)) and (settled() or len(history) < max_iterations)
