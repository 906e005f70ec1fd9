"""A new start from a map that has the right shape, but lies mirrored or askew among the anchors.

Paths fit it just as well, and the anchors' robust priors have let go, so no adjustment would turn it back.
"""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from semikhorn_dist.constants import START
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.problem import Problem, errors

_WITNESSES = 3
"""The number of alike samples that tell where the map has an anchor. Its own estimate may cling to the survey."""


def by_the_signal(problem: Problem, belief: Belief) -> np.ndarray:
    """Return the (anchor, 2) median position of the samples that are most like each anchor."""
    return np.median(belief.positions[problem.graph.neighbours.indices[problem.anchors.samples, :_WITNESSES]], axis=1)


def registered(problem: Problem, belief: Belief, chart: Belief) -> Belief | None:
    """Move the belief onto the anchors by a rotation or reflection and a shift.

    None unless they then fit far better.
    """
    surveyed, found = problem.anchors.positions, by_the_signal(problem, belief)
    turn = orthogonal_procrustes(found - found.mean(axis=0), surveyed - surveyed.mean(axis=0))[0]
    shift = surveyed.mean(axis=0) - found.mean(axis=0) @ turn
    before, after = errors(found, surveyed).mean(), errors(found @ turn + shift, surveyed).mean()
    if len(surveyed) <= _WITNESSES or after > START.askew * before:
        return None
    return Belief.around(
        belief.positions @ turn + shift, np.minimum(chart.expected_error / 2, after + belief.expected_error)
    )
