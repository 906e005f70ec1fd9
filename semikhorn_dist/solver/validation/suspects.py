"""Anchors that were mis-surveyed or mistyped."""

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.solver.problem import Problem, Solution, errors

_FEWEST_PLACES = 6
_OFF_THE_SITE = 8.0
"""In distances from the middle within which four in five places lie."""
_ALIKE = 8
_FAR_FROM_ALIKE = 3.0
"""In spreads of the places that an anchor resembles."""
_BEYOND_THE_REST = 10.0
_MOST = 0.1


def off_the_site(positions: np.ndarray) -> np.ndarray:
    """Those so far out that even the frame would suffer, as by a lost decimal point."""
    places = np.unique(positions, axis=0)
    if len(places) < _FEWEST_PLACES - 1:
        return np.zeros(len(positions), bool)
    middle = np.median(places, axis=0)
    return errors(positions, middle) > _OFF_THE_SITE * np.quantile(errors(places, middle), 0.8, method="lower")


def misplaced(problem: Problem, solution: Solution) -> np.ndarray:
    """Those that, while hidden, were placed far from where they are said to stand.

    A hard sample is also missed by far. So the miss must be out of all proportion to the others, or else the anchors
    that this one resembles must stand close together, and far from it.
    """
    held_out = solution.held_out
    anchors, missed = problem.anchors, np.nan_to_num(errors(held_out, problem.anchors.positions))
    places, first = np.unique(anchors.positions, axis=0, return_index=True)
    tried = np.sort(missed[first][missed[first] > 0])
    if len(tried) < _FEWEST_PLACES:
        return np.zeros(len(anchors), bool)
    # The more anchors there are, the further the worst sound one is missed.
    rest = tried[-2 - max(1, len(tried) // 20)] * np.sqrt(max(1, len(tried) / 100))
    spacing = np.median(KDTree(places).query(places, [2])[0])

    alike = anchors.positions[problem.to_anchors.indices[anchors.samples]]
    apart = errors(alike, anchors.positions[:, None])
    others = (apart > 0) & np.isfinite(problem.to_anchors.dissimilarities[anchors.samples])
    others &= others.cumsum(axis=1) <= _ALIKE
    spread = np.where(others, errors(alike, held_out[:, None]), 0).sum(axis=1) / others.sum(axis=1).clip(1)
    nearest = np.where(others, apart, np.inf).min(axis=1)
    # Where those that it resembles are too scattered to bear the miss out, it must stand out twice as far.
    beyond = _BEYOND_THE_REST * np.where(missed < spread / 2, 2, 1)
    # A miss within a small share of the survey's spacing harms nothing.
    outsize = (missed > beyond * np.maximum(rest, solution.held_out_radii)) & (missed > spacing / 4)
    stranger = others.any(axis=1) & (nearest > _FAR_FROM_ALIKE * np.maximum(spread, 2 * spacing))
    # On some sites places have twins elsewhere, and large misses are common.
    stranger &= missed > 3 * np.maximum(solution.held_out_radii, np.quantile(tried, 0.99, method="lower"))

    # The repeats of a place share its fate, if most of them agree.
    place = np.unique(anchors.positions, axis=0, return_inverse=True)[1].ravel()
    found = np.bincount(place, (outsize & (nearest > missed / 2)) | stranger) > 0.6 * np.bincount(place)
    return found[place] & (found.sum() <= max(2, _MOST * len(places)))
