"""The sparse path's search for the pairs that are worth scoring."""

import itertools

import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.numerics.compression import PROBE_SAMPLES, by_value, principal_axes
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.numerics.search import NONE

_CONSULTED = 32
_BATCH = 2048
_JOINT_WIDTH = 96


def side_by_side(sketches: list[np.ndarray], heard: np.ndarray) -> np.ndarray:
    """Join all stations' sketches into one short row a sample, in which unheard links lie far from heard ones."""
    spreads = [np.square(rows, dtype=np.float32).sum() for rows in sketches] / heard.sum(axis=0).clip(1)
    joint = np.hstack([*sketches, heard * 3 * np.sqrt(spreads)], dtype=np.float32)
    probe = joint[by_value(np.square(joint).sum(axis=1) + 1, PROBE_SAMPLES)]
    return joint @ principal_axes(probe, max(_JOINT_WIDTH, 2 * max(rows.shape[1] for rows in sketches)))


def unite(proposals: list[np.ndarray], trust: np.ndarray, spare: np.ndarray, width: int) -> np.ndarray:
    """The union of several (sample, rank) lists, cut to ``width`` distinct samples a row.

    ``trust`` (sample, list) says how deep to go into each list. ``spare`` holds sample numbers that fill
    a row for which too few were proposed.
    """
    lists = [*proposals, np.broadcast_to(spare[:width], (len(trust), min(width, len(spare))))]
    trust = np.column_stack([trust.clip(1e-6), np.full(len(trust), 1e-12)]).astype(np.float32)
    samples = np.hstack(lists).astype(np.int64)
    ranks = [np.arange(1, found.shape[1] + 1, dtype=np.float32) for found in lists]
    cost = np.hstack([rank / trust[:, [i]] for i, rank in enumerate(ranks)])
    # Positive floats sort as their bits do, so one sort by (sample, cost) finds each sample's best entry.
    packed = np.sort(samples << 32 | cost.view(np.int32), axis=1)
    samples, order = packed >> 32, packed & 0xFFFFFFFF
    order[samples == NONE] = 2**33
    order[:, 1:][samples[:, 1:] == samples[:, :-1]] = 2**32
    width = min(width, samples.shape[1])
    best = np.take_along_axis(samples, np.argpartition(order, width - 1, axis=1)[:, :width], axis=1)
    return np.sort(best.clip(0), axis=1).astype(np.int32)


def widen(samples: Neighbours, lists: Neighbours, rows: slice, scored: csr_array, width: int) -> np.ndarray:
    """Return each row's ``width`` new candidates: the samples most often in the ``lists`` of its nearest ``samples``.

    Pairs that are ``scored`` already are left out. Sketches only roughly follow the fused dissimilarity, whereas scored
    lists follow it exactly. A row with too few candidates is padded with its own sample number.
    """
    count = len(lists.indices)
    votes = _by_rank(lists, slice(None), lists.indices.shape[1], count)
    found = np.repeat(np.arange(rows.start, rows.stop, dtype=np.int32)[:, None], width, axis=1)
    for start in range(rows.start, rows.stop, _BATCH):
        batch = slice(start, min(start + _BATCH, rows.stop))
        tally = _by_rank(samples, batch, _CONSULTED, count) @ votes - 1e3 * scored[batch]
        for row, (first, last) in enumerate(itertools.pairwise(tally.indptr), start - rows.start):
            own = tally.data[first:last]
            best = np.argsort(-own)[: min(width, np.count_nonzero(own > 0))]
            found[row, : len(best)] = tally.indices[first:last][best]
    return found


def _by_rank(lists: Neighbours, rows: slice, width: int, samples: int) -> csr_array:
    """The first ``width`` of each list as a sparse row, with weights that fall with the rank."""
    indices, listed = lists.indices[rows, :width], np.isfinite(lists.dissimilarities[rows, :width])
    weights = (listed / np.sqrt(8 + np.arange(indices.shape[1]))).astype(np.float32)
    starts = np.arange(len(indices) + 1) * indices.shape[1]
    return csr_array((weights.ravel(), indices.ravel(), starts), (len(indices), samples))
