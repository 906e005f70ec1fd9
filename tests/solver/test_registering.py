import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.numerics.neighbours import nearest_others
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.start.registering import registered
from tests.support import distances


def test_a_mirrored_map_is_turned_back_and_a_right_one_is_left():
    truth = np.random.default_rng(0).uniform(-1, 1, (2000, 2)) * (1.7, 0.4)
    lists = nearest_others(distances(truth, truth), 8)
    problem, chart = Problem(SampleGraph(lists), Anchors(np.arange(9), truth[:9]), lists), Belief.around(truth, 0.3)
    mirrored = problem.held(Belief.around(truth * (1, -1) + (0, 0.1), 0.01))
    assert np.abs(registered(problem, mirrored, chart).positions - truth)[9:].max() < 0.03
    assert registered(problem, Belief.around(truth, 0.01), chart) is None
