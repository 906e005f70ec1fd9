"""Kernel regression onto the anchors, which the Gaussian process and the Laplacian eigenmaps share."""

import numpy as np

from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.parts.survey import Survey

_MOST_ANCHORS = 1500
"""The most anchors in a regression, whose cost goes with the cube of their number."""


def some_anchors(survey: Survey) -> np.ndarray:
    """The numbers of as many anchors as a regression can take, with every place before any repeat of one."""
    anchors = np.flatnonzero(survey.is_anchor)
    firsts = np.unique(survey.anchors[anchors], axis=0, return_index=True)[1]
    kept = spread_evenly(firsts, _MOST_ANCHORS)
    repeats = spread_evenly(np.delete(np.arange(len(anchors)), firsts), _MOST_ANCHORS - len(kept))
    return anchors[np.sort(np.concatenate([kept, repeats]))]


def ridge_weights(kernel: np.ndarray, positions: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit kernel ridge regression. Returns the best leave-one-place-out error, and that ridge's (anchor, 2) weights.

    ``kernel`` is (anchor, anchor). The weights give positions from the anchors' mean.
    """
    values, vectors = np.linalg.eigh(kernel)
    place = np.unique(positions, axis=0, return_inverse=True)[1].ravel()
    counts, order = np.bincount(place), np.argsort(place, kind="stable")
    groups = [order[counts[place[order]] == size].reshape(-1, size) for size in np.unique(counts)]
    projected, fits = vectors.T @ (positions - positions.mean(axis=0)), []
    # The kernel of a dissimilarity may have negative eigenvalues, which the ridge must outweigh.
    for ridge in 10.0 ** np.arange(-7, 1) - 2 * min(0, values[0]):
        scaled = vectors / (values + ridge)
        weights = scaled @ projected
        # A group's leave-out residuals follow from its block of the inverse, without fitting again.
        missed = [np.linalg.solve(scaled[each] @ vectors[each].swapaxes(1, 2), weights[each]) for each in groups]
        fits.append((sum(np.linalg.norm(each, axis=2).sum() for each in missed) / len(place), weights))
    return min(fits, key=lambda fit: fit[0])
