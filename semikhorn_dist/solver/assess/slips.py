"""Detect mistakes in the input that only show as a poor chart: misnumbered anchors, and stations out of step."""

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import SUSPECTS
from semikhorn_dist.data import Anchors
from semikhorn_dist.solver.model.graph import remoteness
from semikhorn_dist.solver.model.problem import Problem, errors

_SHIFTS = (-1, -2, 1)
"""The shifts of the sample numbers that are tried. MATLAB counts from 1, and rows under a sheet's header from 2."""
_ENOUGH = 200
"""The fewest heard links by which a station is judged."""
_FEWEST_PLACES = 12
"""The fewest surveyed places for the test of the numbering. Among fewer, each anchor neighbours most others."""


def numbering_shift(problem: Problem, anchors: Anchors, numbers: np.ndarray) -> int:
    """Return what to add to the anchors' sample numbers so that alike anchors stand near each other, or 0.

    ``anchors`` are as the user gave them, and ``numbers`` are each sample's in the problem.
    """
    if len(np.unique(anchors.positions, axis=0)) < _FEWEST_PLACES:
        return 0
    edges = problem.graph.edges.nonzero()

    def apart(shift: int) -> float:
        """Return the mean distance between anchors whose Voronoi cells on the graph touch, under this shift."""
        own, places = numbers[(anchors.samples + shift).clip(0, len(numbers) - 1)], np.zeros((problem.samples, 2))
        places[own], nearest = anchors.positions, remoteness(problem.graph.edges, np.unique(own))[1].clip(0)
        first, second = (nearest[ends] for ends in edges)
        gaps = errors(places[first], places[second])
        return float(gaps[gaps > 0].mean()) if gaps.any() else np.nan

    least, best = min((apart(shift), shift) for shift in _SHIFTS)
    return best if least < SUSPECTS.renumbered * apart(0) else 0


def out_of_step(problem: Problem, positions: np.ndarray) -> list[int]:
    """The stations at which neighbouring samples are as unlike as any two, though they are alike at most others."""
    if not problem.observations or problem.observations.are_powers_alone:
        return []
    shares = {}
    for b, descriptors in enumerate(problem.observations.descriptors.swapaxes(0, 1)):
        if len(heard := np.flatnonzero(~np.isnan(descriptors[:, 0]))) >= _ENOUGH:
            own = descriptors[heard].astype(np.float64)
            steps = own[KDTree(positions[heard]).query(positions[heard], [2])[1][:, 0]] - own
            if (varies := own.var(axis=0) > 0).any():
                shares[b] = (np.square(steps).mean(axis=0)[varies] / (2 * own.var(axis=0)[varies])).min()
    is_judged = len(shares) > 2 and np.median([*shares.values()]) < SUSPECTS.placeless / 2
    return [b for b, share in shares.items() if is_judged and share > SUSPECTS.placeless]
