"""The symmetric entropic affinity, the paper's problem P3:

    minimise ⟨G, D⟩ over symmetric G ≥ 0 whose rows sum to 1 and each have at least the given perplexity.

G includes its diagonal. The result does not depend on the scale of D.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.special import entr

from semikhorn_dist.errors import ConvergenceWarning, InputError
from semikhorn_dist.numerics.neighbours import Neighbours, nearest_others
from semikhorn_dist.snekhorn.affinity_dual import Dual

TOLERANCE = 1e-6
_FLOOR = 1e-4
"""The floor of a row's bandwidth, relative to its initial one. It breaks ties evenly, and keeps the dual smooth."""
_LEFT_OUT = -21.0
"""On a dense matrix, pairs whose affinity is under exp of this are taken as 0."""
_ROUNDS_BEFORE_BRIDGING = 25


@dataclass(frozen=True)
class Affinity:
    matrix: csr_array
    converged: bool
    iterations: int
    row_sum_error: float
    perplexity_error: float
    """The largest relative error of a row whose constraint is not slack."""
    slack: np.ndarray
    """(sample,): rows whose perplexity is above the one asked for at the optimum, as ties can cause."""

    def summary(self) -> dict[str, Any]:
        shown = {name: value for name, value in vars(self).items() if name not in ("matrix", "slack")}
        return shown | {"slack_rows": int(self.slack.sum())}


def neighbours_needed(perplexity: float) -> int:
    """How long a list of neighbours should be."""
    return int(np.ceil(3 * perplexity))


def symmetric_entropic_affinity(
    dissimilarity: np.ndarray | Neighbours,
    perplexity: float,
    *,
    diagonal: np.ndarray | None = None,
    max_iterations: int = 100,
) -> Affinity:
    """Solve the paper's P3: a symmetric affinity whose rows sum to 1 and have the given perplexity.

    Parameters
    ----------
    dissimilarity : (sample, sample) or Neighbours
        A symmetric matrix in any unit, or lists of neighbours. A listed pair counts if either end lists it.
    perplexity : float
        The effective number of neighbours of a sample.
    diagonal : (sample,), optional
        What a sample's affinity to itself costs, in the unit of the dissimilarity. By default it costs nothing.
    max_iterations : int
        The most rounds of the solver.

    Returns
    -------
    Affinity
        It has the sparse ``matrix``, whether the solver ``converged``, the largest ``row_sum_error`` and
        ``perplexity_error``, and a mask ``slack`` of the rows that ties keep above the perplexity.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.spatial.distance import cdist
    >>> import semikhorn_dist as sk
    >>> points = np.random.default_rng(0).random((100, 2))
    >>> affinity = sk.symmetric_entropic_affinity(cdist(points, points), perplexity=10)
    >>> np.allclose(affinity.matrix.sum(axis=1), 1, atol=1e-4)
    True
    """
    dense = dissimilarity if isinstance(dissimilarity, np.ndarray) else None
    count = len(dissimilarity.indices) if isinstance(dissimilarity, Neighbours) else len(dissimilarity)
    if not 1 < perplexity <= count - 1:
        raise InputError(f"The perplexity is {perplexity:g}, but {count} samples support above 1 to {count - 1}.")
    if isinstance(dissimilarity, np.ndarray):
        dense = _normalised(dissimilarity)
        diagonal = None if diagonal is None else diagonal / (dissimilarity.max() or 1)
        dissimilarity = nearest_others(dense, neighbours_needed(perplexity))
    diagonal = np.zeros(count) if diagonal is None else diagonal.astype(np.float64)
    dual = _start(dissimilarity, diagonal, perplexity)
    if dense is None:
        rounds = _solve_listed(dual, dissimilarity, perplexity, max_iterations)
    else:
        np.fill_diagonal(dense, diagonal)
        rounds = _solve_dense(dual, dense, perplexity, max_iterations)
    affinity = _checked(dual, perplexity, rounds)
    if not affinity.converged:
        warnings.warn(
            f"The affinity did not converge: row sums are off by {affinity.row_sum_error:.1e} and perplexities "
            f"by {affinity.perplexity_error:.1e}. Raise max_iterations or try another perplexity.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return affinity


def input_affinity(lists: Neighbours, perplexity: float) -> Affinity:
    """P3 as both methods use it: on near pairs, with a sample as far from itself as from its nearest.

    Among channels, even the nearest neighbour is far. At no cost, the diagonal would take most of each row,
    and the rest would spread over all samples to make up the perplexity.
    """
    count = neighbours_needed(perplexity)
    lists = Neighbours(lists.indices[:, :count], lists.dissimilarities[:, :count])
    return symmetric_entropic_affinity(lists, perplexity, diagonal=lists.dissimilarities[:, 0])


def _normalised(matrix: np.ndarray) -> np.ndarray:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise InputError(f"The dissimilarity (shape {matrix.shape}) must be square, finite and at least 0.")
    scaled = matrix / np.float64(2 * matrix.max() or 1)
    return scaled + scaled.T


def _start(lists: Neighbours, diagonal: np.ndarray, perplexity: float) -> Dual:
    """Return the initial dual variables, solving each row as if its neighbours had the same price and bandwidth."""
    listed = np.isfinite(lists.dissimilarities)
    gaps = np.where(listed, lists.dissimilarities - diagonal[:, None], 0).clip(0)
    widths = gaps[:, : int(np.ceil(perplexity))].max(axis=1)
    # A row that is tied with all its nearest borrows a scale from further out, or from the other rows.
    further = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    fallback = np.median(widths[widths > 0]) if widths.any() else 1.0
    bandwidths = np.where(widths > 0, widths, np.minimum(further, fallback)) / 3
    prices = diagonal - bandwidths * np.log1p((np.exp(-gaps / bandwidths[:, None]) * listed).sum(axis=1))
    costs = _graph(np.nonzero(listed)[0], lists.indices[listed], lists.dissimilarities[listed], diagonal)
    floor = _FLOOR * np.minimum(bandwidths, np.median(bandwidths))
    return Dual(costs, prices, bandwidths, floor, float(np.log(perplexity)))


def _graph(rows: np.ndarray, columns: np.ndarray, costs: np.ndarray, diagonal: np.ndarray) -> csr_array:
    """The symmetric graph with these distinct edges and the diagonal."""
    # Sparse arithmetic drops zeros, so it is done on the edges' numbers instead of their costs.
    own = np.arange(len(diagonal))
    ends = np.concatenate([rows, own]).astype(np.int32), np.concatenate([columns, own]).astype(np.int32)
    numbers = csr_array((np.arange(1, len(ends[0]) + 1), ends), shape=(len(own), len(own)))
    numbers = numbers.maximum(numbers.T)
    values = np.concatenate([costs, diagonal], dtype=np.float64)[numbers.data - 1]
    return csr_array((values, numbers.indices, numbers.indptr), numbers.shape)


def _ring(order: np.ndarray, perplexity: float) -> tuple[np.ndarray, np.ndarray]:
    """Return edges from each sample to the next few in this order. Such a ring always supports a feasible matrix."""
    offsets = np.arange(1, min((len(order) - 1) // 2, int(perplexity)) + 1)
    return np.repeat(order, len(offsets)), order[(np.arange(len(order))[:, None] + offsets) % len(order)].ravel()


def _solve_dense(dual: Dual, matrix: np.ndarray, perplexity: float, max_iterations: int) -> int:
    """Solve on an active set of pairs, and grow the set until all other pairs have a negligible affinity."""
    kept = dual.on_graph(np.ones(dual.costs.nnz, bool)).toarray()
    rows, columns = _ring(np.arange(len(matrix)), perplexity)
    kept[rows, columns] = kept[columns, rows] = True
    rounds = 0
    while rounds < max_iterations:
        reach = dual.prices - _LEFT_OUT * dual.bandwidths
        if rounds and not ((reach[:, None] + reach > 2 * matrix) & ~kept).any():
            break
        reach += 2 * dual.bandwidths
        kept |= reach[:, None] + reach > 2 * matrix
        starts = np.append(0, kept.sum(axis=1).cumsum())
        dual.costs = csr_array((matrix[kept], np.nonzero(kept)[1].astype(np.int32), starts), matrix.shape)
        rounds += dual.solve(TOLERANCE / 3, max_iterations - rounds)[0]
    return rounds


def _solve_listed(dual: Dual, lists: Neighbours, perplexity: float, max_iterations: int) -> int:
    start = dual.prices.copy(), dual.bandwidths.copy()
    rounds, solved = dual.solve(TOLERANCE / 3, min(max_iterations, _ROUNDS_BEFORE_BRIDGING))
    if solved or rounds == max_iterations:
        return rounds
    # Samples that all list the same few hubs may find no doubly stochastic matrix among their lists. Join
    # the neediest rows to each other, at the least dissimilarity that an unlisted pair can have.
    rows, columns = _ring(np.argsort(dual.bandwidths / start[1], kind="stable"), perplexity)
    new = ~dual.on_graph(np.ones(dual.costs.nnz, bool))[rows, columns]
    last = np.where(np.isfinite(lists.dissimilarities), lists.dissimilarities, 0).max(axis=1)
    old = triu(dual.costs, 1, format="coo")
    dual.costs = _graph(
        np.concatenate([old.row, rows[new]]),
        np.concatenate([old.col, columns[new]]),
        np.concatenate([old.data, np.maximum(last[rows], last[columns])[new]]),
        dual.costs.diagonal(),
    )
    dual.prices, dual.bandwidths = start
    return rounds + dual.solve(TOLERANCE / 3, max_iterations - rounds)[0]


def _checked(dual: Dual, perplexity: float, rounds: int) -> Affinity:
    """Return the affinity that the dual variables give, with the errors of its constraints."""
    values = np.exp(dual.exponents())
    matrix = dual.on_graph(values)
    excess = np.exp(dual.on_graph(entr(values)).sum(axis=1)) / perplexity - 1
    slack = (dual.bandwidths <= dual.floor * (1 + 1e-6)) & (excess > TOLERANCE)
    errors = float(np.abs(matrix.sum(axis=1) - 1).max()), float(np.abs(excess[~slack]).max(initial=0))
    return Affinity(matrix, max(errors) <= 5 * TOLERANCE, rounds, *errors, slack)
