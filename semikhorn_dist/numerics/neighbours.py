"""Lists of nearest neighbours."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Neighbours:
    """Both arrays are (sample, rank), nearest first. An infinite dissimilarity marks an empty slot."""

    indices: np.ndarray
    dissimilarities: np.ndarray


def nearest(block: np.ndarray, count: int, candidates: np.ndarray | None = None) -> Neighbours:
    """The ``count`` smallest entries of each row of ``block``, whose values are not negative.

    ``candidates`` names the sample of each entry, ascending along a row; of repeats, the first counts.
    """
    values = np.ascontiguousarray(block, np.float32) + np.float32(0)  # which turns -0 into 0
    if candidates is not None:
        values[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = np.inf
    # Such floats sort as their bits do. With the column below them, ties go to the first.
    keys = values.view(np.int32).astype(np.int64)
    keys <<= 32
    keys |= np.arange(values.shape[1])
    if count < values.shape[1]:
        keys.partition(count - 1, axis=1)
    columns = np.sort(keys[:, :count], axis=1) & 0xFFFFFFFF
    indices = columns if candidates is None else np.take_along_axis(candidates, columns, axis=1)
    return Neighbours(indices.astype(np.int32), np.take_along_axis(values, columns, axis=1))


def nearest_others(matrix: np.ndarray, count: int) -> Neighbours:
    """Each sample's nearest other samples in a square matrix."""
    others = matrix.astype(np.float32)
    np.fill_diagonal(others, np.inf)
    return nearest(others, min(count, len(matrix) - 1))
