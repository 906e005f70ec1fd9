"""Remove short cuts: edges between distant places that only look alike. A few of them fold a geodesic chart."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from semikhorn_dist.constants import GEODESIC

_PROBES = 16
"""The number of random values that each sample gets."""
_LAZINESS = 0.2
"""The share of its own value that a sample keeps, so that averaging cannot oscillate."""


def without_short_cuts(graph: csr_array, order: np.ndarray, steps: csr_array | None = None) -> csr_array:
    """Return the graph without its short cuts.

    The edges along tracks, ``steps``, stay, and so do those that connect it. Random values, dealt to the samples in
    ``order``, are averaged among neighbours again and again. They soon agree across a true edge, since many short paths
    run beside it. Across a short cut they go on differing. This is the algebraic distance.
    """
    edges, values = graph.tocoo(), np.empty((len(order), _PROBES), np.float32)
    values[order] = np.random.default_rng(0).normal(size=values.shape)
    is_guess = np.ones(edges.nnz, bool) if steps is None else steps[edges.row, edges.col] == 0
    suspicion = np.zeros(edges.nnz, np.float32)
    for _ in range(GEODESIC.cutting_rounds):
        weights = csr_array((suspicion.clip(1) ** -2, edges.coords), graph.shape)
        totals = weights.sum(axis=1)[:, None].clip(1e-9)
        for _ in range(GEODESIC.smoothings):
            values = _LAZINESS * values + (weights @ values) * ((1 - _LAZINESS) / totals)
        gaps = np.sqrt(sum(np.square(each[edges.row] - each[edges.col]) for each in values.T.copy()))
        suspicion = is_guess * gaps / (GEODESIC.short_cut * np.median(gaps) + 1e-6)
    needed = minimum_spanning_tree(csr_array((suspicion + 1e-6, edges.coords), graph.shape))
    kept = (suspicion < 1) | ((needed + needed.T)[edges.row, edges.col] > 0)
    return csr_array((edges.data[kept], (edges.row[kept], edges.col[kept])), graph.shape)
