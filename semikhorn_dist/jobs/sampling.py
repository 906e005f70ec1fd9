"""Choose folds and subsets of the anchors, independently of the order of the samples, the unit and the origin."""

import math

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.data import Anchors, Timeline
from semikhorn_dist.numerics.compression import spread_evenly

_STOREY_M = 3.0
FEWEST_ANCHORS = 3
FOLDS = 5
TRAINING_SIZE = 600
"""The most anchors from which weights are learned; the cost goes with its square."""
_TRAINING_PATCHES = 12
_ENOUGH_HIDDEN = 1000


def by_place(positions: np.ndarray) -> np.ndarray:
    """Return the indices that sort (point, 2) positions along a slanted line, on which grid points do not tie."""
    return np.argsort((positions - positions.min(axis=0, initial=np.inf)) @ [1, 1 / math.e], kind="stable")


def folds(positions: np.ndarray, seed: int, count: int = FOLDS) -> list[np.ndarray]:
    """Disjoint masks of anchors to hide in turn: all ``count``, or fewer once they hide a thousand.

    The repeats of a place go to one fold, and neighbouring places to different ones, so that no error is inflated
    by the share that is missing.
    """
    positions, place = np.unique(positions, axis=0, return_inverse=True)
    order = np.random.default_rng(seed).permutation(by_place(positions))
    ranks = range(1, min(len(order), 3 * count) + 1)
    distances, neighbours = KDTree(positions[order]).query(positions[order], ranks)
    fold, sizes = np.full(len(order), count), np.zeros(count)
    for anchor in range(len(order)):
        crowding = np.bincount(fold[neighbours[anchor]], 1 / (distances[anchor] ** 2 + 1e-30), count + 1)
        fold[anchor] = np.lexsort([sizes, crowding[:count]])[0]
        sizes[fold[anchor]] += 1
    used = min(count, len(order), math.ceil(_ENOUGH_HIDDEN * count / len(order)))
    return [fold[np.argsort(order)][place.ravel()] == number for number in range(used)]


def patches(positions: np.ndarray, size: int) -> np.ndarray:
    """At most ``size`` of the points, in patches across the site so that their spacing stays as it is."""
    if len(positions) <= size:
        return np.arange(len(positions))
    centres = np.random.default_rng(0).choice(by_place(positions), _TRAINING_PATCHES, replace=False)
    distance = np.linalg.norm(positions[:, None] - positions[centres], axis=2).min(axis=1)
    return np.sort(np.argsort(distance, kind="stable")[:size])


def training_samples(anchors: Anchors, samples: int) -> np.ndarray:
    """The samples, ascending, that stations compare in every family: anchors, or any if there are too few."""
    anchors = Anchors(anchors.samples, anchors.places)
    if len(np.unique(anchors.positions, axis=0)) < FEWEST_ANCHORS:
        return spread_evenly(np.arange(samples), TRAINING_SIZE // 2)
    # Repeats of a place teach nothing of what tells places apart.
    anchors = anchors[np.argsort(anchors.samples)]
    place = np.unique(anchors.positions @ [1, 1j], return_inverse=True)[1]
    order = np.argsort(place, kind="stable")
    repeat = np.arange(len(order)) - np.searchsorted(place[order], place[order])
    anchors = anchors[order[repeat < max(1, TRAINING_SIZE // (place.max() + 1))]]
    return np.sort(anchors.samples[patches(anchors.positions, TRAINING_SIZE)])


def representatives(anchors: Anchors, samples: int, timeline: Timeline | None) -> np.ndarray:
    """Return each sample's representative: the first anchor of the same visit to a place, or else the sample itself.

    With times, a visit is an unbroken stretch of a track. Without, it is all anchors at the place.
    """
    places = -1 - np.arange(samples)
    places[anchors.samples] = np.unique(anchors.places @ [1, 1j], return_inverse=True)[1]
    order, visits = np.arange(samples), np.zeros(samples, np.int64)
    if timeline:
        order = timeline.order
        begins = (np.diff(places[order], prepend=0) != 0) | (np.diff(timeline.tracks[order], prepend=-1) != 0)
        visits = np.where(np.isnan(timeline.seconds[order]), 0, begins.cumsum())
    _, firsts, visit = np.unique(places[order] + 1j * visits, return_index=True, return_inverse=True)
    return order[firsts[visit]][np.argsort(order)]


def spans_floors(anchors: Anchors, unit_m: float) -> bool:
    """Whether the anchors' heights differ by more than those of devices on one floor do."""
    return anchors.z is not None and bool(
        np.fmax.reduce(anchors.z, initial=np.nan) - np.fmin.reduce(anchors.z, initial=np.nan) > _STOREY_M / unit_m
    )
