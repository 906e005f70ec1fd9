"""The first chart, from the anchors that each sample resembles."""

import numpy as np
from scipy.spatial.distance import cdist

from semikhorn_dist import Anchors
from semikhorn_dist.numerics.neighbours import nearest, nearest_others
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.start.nearest import nearest_anchors
from tests.support import errors_of


def test_near_anchors_that_hear_another_station_do_not_blur_the_weights_of_the_alike_ones():
    rng = np.random.default_rng(0)
    truth, stations = rng.uniform(-1, 1, (400, 2)), rng.integers(2, size=400)
    matrix = (cdist(truth, truth) + 30 * (stations[:, None] != stations)).astype(np.float32)
    to_anchors = matrix[:, :30] + np.where(np.eye(400, 30), np.inf, 0).astype(np.float32)
    graph, anchors = SampleGraph(nearest_others(matrix, 64)), Anchors(np.arange(30), truth[:30])
    found = nearest_anchors(Problem(graph, anchors, nearest(to_anchors, 30))).positions
    likest = truth[to_anchors.argmin(axis=1)]
    assert errors_of(found, truth)[30:].mean() < 1.05 * errors_of(likest, truth)[30:].mean()
