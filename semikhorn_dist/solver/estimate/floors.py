"""Which floor each sample is on."""

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import cg

from semikhorn_dist.constants import FLOORS
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.start.nearest import likely_anchors, walk_affinity


def labels_by_walks(problem: Problem, labels: np.ndarray, count: int) -> np.ndarray:
    """Return the (sample, label) probabilities that a random walk from each sample ends at an anchor with each label.

    The walks move among alike samples and along tracks.
    """
    known = np.zeros((problem.samples, count))
    known[problem.anchors.samples, labels] = 1
    ends, chances = likely_anchors(problem)
    steps, free = walk_affinity(problem).matrix, np.flatnonzero(~problem.is_anchor)
    if tracks := problem.graph.tracks:
        steps = steps + (tracks.graph > 0) * FLOORS.along
    # A walk is as likely to jump to its nearest anchors as to meet one.
    restart = len(problem.anchors) / problem.samples
    pulls = (steps @ known + restart * np.einsum("sk,skf->sf", chances, known[ends]))[free]
    laplacian = (diags_array(steps.sum(axis=1) + restart) - steps).tocsr()[free][:, free]
    known[free] = np.column_stack([cg(laplacian, column, rtol=1e-6)[0] for column in pulls.T]).clip(0)
    return known


def decided(witnesses: list[np.ndarray], tracks: Tracks | None) -> np.ndarray:
    """Return the (sample,) likeliest floor, from several independent estimates of the (sample, floor) probabilities.

    Along tracks, it is the Viterbi path of a hidden Markov model in which a device seldom changes floor.
    """
    chances = np.prod(np.add(witnesses, FLOORS.doubt), axis=0)
    if not tracks:
        return chances.argmax(axis=1)
    logs, costs = np.log(chances[tracks.order]), -np.log((FLOORS.change * tracks.gaps).clip(max=1))
    for step, cost in enumerate(costs):
        logs[step + 1] += np.maximum(logs[step] - logs[step].max(), -cost)
    floors = logs.argmax(axis=1)
    for step in reversed(range(len(costs))):
        if logs[step, floors[step + 1]] > logs[step].max() - costs[step]:
            floors[step] = floors[step + 1]
    return floors[np.argsort(tracks.order)]
