"""Approximate nearest neighbours among short rows, by Faiss."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from semikhorn_dist.numerics.neighbours import without_repeats
from semikhorn_dist.numerics.threads import using_threads

NONE = -1
_EXACT_BELOW = 8192
_PROBED_CELLS = 12
_BATCH = 1024


def search(
    rows: np.ndarray, queries: np.ndarray, among: np.ndarray, count: int, groups: np.ndarray | None = None
) -> np.ndarray:
    """For the samples ``queries``, about the nearest of ``among``: (query, count), padded with ``NONE``.

    With the (sample,) ``groups``, a list holds only the nearest sample of each group.
    """
    import faiss

    if not len(among) or not len(queries):
        return np.full((len(queries), count), NONE, np.int32)
    scale = np.float32(np.abs(rows).max() or 1)
    points = np.ascontiguousarray(rows[among] / scale, np.float32)
    depth = (
        count if groups is None else max(count, min(len(among), count * len(among) // len(np.unique(groups[among]))))
    )
    index: Any
    if len(among) < _EXACT_BELOW:
        index = faiss.IndexFlatL2(rows.shape[1])
    else:
        cells = min(2 * int(np.sqrt(len(among))), 3 * len(among) // depth)
        index = faiss.index_factory(rows.shape[1], f"IVF{cells},Flat")
        index.cp.niter, index.cp.max_points_per_centroid, index.nprobe = 6, 48, _PROBED_CELLS

    def listed(batch: np.ndarray) -> np.ndarray:
        found = index.search(batch, depth)[1]
        found = np.where(found < 0, NONE, among[found]).astype(np.int32)
        return found if groups is None else _first_of_each(found, groups)[:, :count]

    asked = np.split(np.ascontiguousarray(rows[queries] / scale, np.float32), range(_BATCH, len(queries), _BATCH))
    # Faiss's own threads round by how they split the work. Fixed batches give the same lists with any number.
    with using_threads(), ThreadPoolExecutor(numba.get_num_threads(), "faiss", faiss.omp_set_num_threads, (1,)) as pool:
        index.train(points)
        index.add(points)
        return np.vstack(list(pool.map(listed, asked)))


def _first_of_each(lists: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Keep the first sample of each group in each list, in their order, and pad the lists with ``NONE``."""
    ranks = without_repeats(np.where(lists == NONE, np.inf, np.arange(lists.shape[1])), groups[lists])
    return np.take_along_axis(np.where(np.isinf(ranks), NONE, lists), np.argsort(ranks, axis=1, kind="stable"), 1)
