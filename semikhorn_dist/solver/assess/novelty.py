"""Whether a new sample is like those that the chart was fitted to."""

import numpy as np

from semikhorn_dist.constants import ASSESS
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.solver.assess.radius import COVERAGE

_SOME = 256
"""The number of fitted samples that is enough to tell the size of the site."""


def usual_dissimilarity(neighbours: Neighbours) -> np.ndarray:
    """Return the (sample,) dissimilarity that a sample from each fitted sample's surroundings may have to it."""
    values = neighbours.dissimilarities[:, : ASSESS.novel_rank]
    usual = np.where(np.isfinite(values), values, 0).max(axis=1)
    return np.maximum(usual, np.median(usual))


def is_novel(closest: Neighbours, usual: np.ndarray) -> np.ndarray:
    return closest.dissimilarities[:, 0] > np.median(usual[closest.indices], axis=1)


def radius_of_ignorance(positions: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return radii that hold nearly all ``fitted`` positions, for samples that may be anywhere on or near the site."""
    return np.quantile(
        np.linalg.norm(positions[:, None] - spread_evenly(fitted, _SOME), axis=2), (1 + COVERAGE) / 2, axis=1
    )
