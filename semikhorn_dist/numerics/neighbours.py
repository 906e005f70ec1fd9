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
    # Non-negative floats sort as their bits do. With the column in the low bits, ties go to the first.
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


def least_of_each(block: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(row, group): the least of each group's columns, for the groups in ascending order."""
    order = np.argsort(groups, kind="stable")
    return np.minimum.reduceat(block[:, order], np.flatnonzero(np.diff(groups[order], prepend=-1)), axis=1)


def without_repeats(block: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Set all but the least entry of each group in a row to infinity. ``groups`` holds each entry's group."""
    rows, order = np.arange(len(block))[:, None], np.lexsort([block, groups], axis=1)
    found = np.empty_like(block)
    found[rows, order] = np.where(np.diff(groups[rows, order], axis=1, prepend=-1), block[rows, order], np.inf)
    return found
