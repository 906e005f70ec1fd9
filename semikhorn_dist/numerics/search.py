"""Approximate nearest neighbours among short rows, by Faiss."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from semikhorn_dist.numerics.threads import using_threads

NONE = -1
_EXACT_BELOW = 8192
_PROBED_CELLS = 12
_BATCH = 1024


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
    asked = np.split(np.ascontiguousarray(rows[queries] / scale, np.float32), range(_BATCH, len(queries), _BATCH))
    # Faiss's own threads round by how they split the work. Fixed batches give the same lists with any number.
    with using_threads(), ThreadPoolExecutor(numba.get_num_threads(), "faiss", faiss.omp_set_num_threads, (1,)) as pool:
        index.train(points)
        index.add(points)
        found = np.vstack(list(pool.map(lambda batch: index.search(batch, count)[1], asked)))
    return np.where(found < 0, NONE, among[found]).astype(np.int32)
