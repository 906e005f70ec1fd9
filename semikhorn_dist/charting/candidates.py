"""The sparse path's search for the pairs that are worth scoring."""

import numpy as np

from semikhorn_dist.charting.compression import principal_axes, spread_evenly
from semikhorn_dist.charting.plan import SKETCH_WIDTH
from semikhorn_dist.charting.recipe import FeatureRows

NONE = -1
_EXACT_BELOW = 8192
_PROBED_CELLS = 12


def sketch(features: FeatureRows, weights: dict[str, float], heard: np.ndarray) -> np.ndarray:
    """Short rows whose Euclidean distances roughly follow the station's dissimilarity."""
    if not features:
        return np.zeros((len(heard), 1), np.float32)
    probe = spread_evenly(np.flatnonzero(heard), 1024)
    centres = {name: rows[probe].mean(axis=0) for name, rows in features.items()}
    # A term weight · √d grows as weight² · d would, if it were linear.
    gains = {name: np.float32(weights[name] ** 2) for name in features}
    stacked = np.hstack([(rows[probe] - centres[name]) * gains[name] for name, rows in features.items()])
    axes = principal_axes(stacked, SKETCH_WIDTH)
    splits = np.cumsum([rows.shape[1] for rows in features.values()])[:-1]
    total = np.zeros((len(heard), axes.shape[1]), np.float32)
    for (name, rows), part in zip(features.items(), np.split(axes, splits), strict=True):
        total += (rows @ part - centres[name] @ part) * gains[name]
    return total * heard[:, None]


def side_by_side(sketches: list[np.ndarray], heard: np.ndarray) -> np.ndarray:
    """All stations' sketches as one, in which an unheard link lies well apart from the heard ones."""
    apart = np.float32([3 * np.sqrt(np.square(rows).sum(axis=1).mean()) for rows in sketches])
    joint = np.hstack([*sketches, heard * apart])
    return joint @ principal_axes(spread_evenly(joint), 2 * SKETCH_WIDTH)


def search(rows: np.ndarray, queries: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """For the samples ``queries``, about the nearest of ``among``: (query, count), padded with ``NONE``."""
    import faiss

    if not len(among) or not len(queries):
        return np.full((len(queries), count), NONE, np.int32)
    scale = np.float32(np.abs(rows).max() or 1)
    points = np.ascontiguousarray(rows[among] / scale, np.float32)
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
