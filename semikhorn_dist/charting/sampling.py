"""Choices among the anchors that do not depend on the order of the samples, the unit or the origin."""

import math

import numpy as np

from semikhorn_dist.charting.compression import spread_evenly
from semikhorn_dist.charting.job import Job

FOLDS = 5
LESSON_SIZE = 600
"""The most anchors from which weights are learned; the cost goes with its square."""
_LESSON_PATCHES = 12
_ENOUGH_HIDDEN = 1000


def by_place(positions: np.ndarray) -> np.ndarray:
    """An order of (point, 2) positions along a slanted line, on which grid points do not tie."""
    return np.argsort((positions - positions.min(axis=0)) @ [1, 1 / math.e], kind="stable")


def folds(positions: np.ndarray, seed: int) -> list[np.ndarray]:
    """Disjoint masks of anchors to hide in turn: all five, or fewer once they hide a thousand."""
    fold = np.empty(len(positions), int)
    fold[by_place(positions)] = np.random.default_rng(seed).permutation(len(positions)) % FOLDS
    count = min(FOLDS, len(positions), math.ceil(_ENOUGH_HIDDEN * FOLDS / len(positions)))
    return [fold == number for number in range(count)]


def patches(positions: np.ndarray, size: int) -> np.ndarray:
    """At most ``size`` of the points, in patches across the site so that their spacing stays as it is."""
    if len(positions) <= size:
        return np.arange(len(positions))
    centres = np.random.default_rng(0).choice(by_place(positions), _LESSON_PATCHES, replace=False)
    distance = np.linalg.norm(positions[:, None] - positions[centres], axis=2).min(axis=1)
    return np.sort(np.argsort(distance, kind="stable")[:size])


def lesson_samples(job: Job) -> np.ndarray:
    """The samples, ascending, that stations compare in every family: anchors, or any if there are none."""
    if not len(job.anchors):
        return spread_evenly(np.arange(job.samples), LESSON_SIZE // 2)
    return np.sort(job.anchors.samples[patches(job.anchors.positions, LESSON_SIZE)])
