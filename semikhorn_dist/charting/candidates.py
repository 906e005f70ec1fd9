"""The sparse path's search for the pairs that are worth scoring."""

import itertools
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.charting.compression import principal_axes, spread_evenly
from semikhorn_dist.charting.distances import pairwise
from semikhorn_dist.charting.graph import Neighbours
from semikhorn_dist.charting.recipe import FeatureRows, Recipe

NONE = -1
_EXACT_BELOW = 8192
_PROBED_CELLS = 12
_CONSULTED = 32
_BATCH = 2048


def sketch(recipe: Recipe, features: FeatureRows, heard: np.ndarray, width: int) -> np.ndarray:
    """Short rows whose Euclidean distances roughly follow the station's dissimilarity."""
    if not features:
        return np.zeros((len(heard), 1), np.float32)
    probe = spread_evenly(np.flatnonzero(heard), 1024)
    centres = {name: rows[probe].mean(axis=0) for name, rows in features.items()}
    gains = _gains(recipe, {name: rows[spread_evenly(probe, 256)] for name, rows in features.items()})
    stacked = np.hstack([(rows[probe] - centres[name]) * gains[name] for name, rows in features.items()])
    axes = principal_axes(stacked, width)
    splits = np.cumsum([rows.shape[1] for rows in features.values()])[:-1]
    total = np.zeros((len(heard), axes.shape[1]), np.float32)
    for (name, rows), part in zip(features.items(), np.split(axes, splits), strict=True):
        total += (rows @ part - centres[name] @ part) * gains[name]
    return total * heard[:, None]


def _gains(recipe: Recipe, probe: FeatureRows) -> dict[str, np.float32]:
    """The factors that make each family's Euclidean distance as large as its term, for fairly close pairs."""
    terms = {name: recipe.weights[name] * recipe.distances(name, probe, probe) for name in probe}
    total = np.sum(list(terms.values()), axis=0)
    close = total <= np.quantile(total, 0.1)
    lengths = {name: pairwise(rows, norm="l2")[close].sum() for name, rows in probe.items()}
    return {name: np.float32(terms[name][close].sum() / lengths[name] if lengths[name] else 1) for name in probe}


def side_by_side(sketches: list[np.ndarray], heard: np.ndarray) -> np.ndarray:
    """All stations' sketches as one, in which an unheard link lies well apart from the heard ones."""
    apart = np.array([3 * np.sqrt(np.square(rows).sum(axis=1).mean()) for rows in sketches], np.float32)
    joint = np.hstack([*sketches, heard * apart])
    return joint @ principal_axes(spread_evenly(joint), 2 * max(rows.shape[1] for rows in sketches))


def search(rows: np.ndarray, queries: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """For the samples ``queries``, about the nearest of ``among``: (query, count), padded with ``NONE``."""
    import faiss

    if not len(among) or not len(queries):
        return np.full((len(queries), count), NONE, np.int32)
    scale = np.float32(np.abs(rows).max() or 1)
    points = np.ascontiguousarray(rows[among] / scale, np.float32)
    index: Any
    if len(among) < _EXACT_BELOW:
        index = faiss.IndexFlatL2(rows.shape[1])
    else:
        cells = min(2 * int(np.sqrt(len(among))), 3 * len(among) // count)
        index = faiss.index_factory(rows.shape[1], f"IVF{cells},Flat")
        index.cp.niter, index.cp.max_points_per_centroid, index.nprobe = 6, 48, _PROBED_CELLS
        index.train(points)
    index.add(points)
    found = index.search(np.ascontiguousarray(rows[queries] / scale, np.float32), count)[1]
    return np.where(found < 0, NONE, among[found]).astype(np.int32)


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


def widen(samples: Neighbours, lists: Neighbours, rows: slice) -> np.ndarray:
    """For these rows, their own ``lists`` and twice as many more that their nearest ``samples`` list most.

    Sketches only roughly follow the fused dissimilarity. Neighbours' lists, once scored, follow it exactly.
    """
    count, width = lists.indices.shape
    votes, own = _by_rank(lists, slice(None), width, count), lists.indices[rows]
    found = np.hstack([own, own, own])
    for start in range(rows.start, rows.stop, _BATCH):
        batch = slice(start, min(start + _BATCH, rows.stop))
        tally = _by_rank(samples, batch, _CONSULTED, count) @ votes - 1e3 * _by_rank(lists, batch, width, count)
        for row, (first, last) in enumerate(itertools.pairwise(tally.indptr), start - rows.start):
            best = tally.indices[first:last][np.argsort(-tally.data[first:last])[: 2 * width]]
            found[row, width : width + len(best)] = best
    return found


def _by_rank(lists: Neighbours, rows: slice, width: int, samples: int) -> csr_array:
    """The first ``width`` of each list as a sparse row, with weights that fall with the rank."""
    indices, listed = lists.indices[rows, :width], np.isfinite(lists.dissimilarities[rows, :width])
    weights = (listed / np.sqrt(8 + np.arange(indices.shape[1]))).astype(np.float32)
    starts = np.arange(len(indices) + 1) * indices.shape[1]
    return csr_array((weights.ravel(), indices.ravel(), starts), (len(indices), samples))
