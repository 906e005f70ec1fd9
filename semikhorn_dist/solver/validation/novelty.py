"""Whether a new sample is like those that the chart was fitted to."""

import numpy as np

from semikhorn_dist.numerics.neighbours import Neighbours

_RANK = 24
"""A fitted sample's nearest are often its own repeats, or its neighbours in time, which a new one has not."""
_MARGIN = 1.0
_WIDEST_SHARE = 0.95


def usual_dissimilarity(neighbours: Neighbours) -> np.ndarray:
    """(sample,): how unlike each fitted sample another from its surroundings may be."""
    values = neighbours.dissimilarities[:, :_RANK]
    usual = np.where(np.isfinite(values), values, 0).max(axis=1)
    return np.maximum(usual, np.median(usual))


def is_novel(closest: Neighbours, usual: np.ndarray) -> np.ndarray:
    return closest.dissimilarities[:, 0] > _MARGIN * np.median(usual[closest.indices], axis=1)


def radius_of_ignorance(positions: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """For samples that may be anywhere on the site, or somewhat beyond it: what holds nearly all ``fitted`` ones."""
    return np.quantile(np.linalg.norm(positions[:, None] - fitted, axis=2), _WIDEST_SHARE, axis=1)
