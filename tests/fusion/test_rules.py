import numpy as np

from semikhorn_dist.fusion.rules import UNRELATED, LearnedFusion


def test_heard_links_add_up_and_a_missed_one_costs_by_its_loudness():
    power = np.exp([[2.0, 1.0], [1.0, -np.inf], [-np.inf, 3.0]])
    rule = LearnedFusion(0.0, np.array([10.0, 20.0]), np.ones(2), np.array([1.0, 2.0]), np.ones(2))
    local = [np.array([[0, 5, 99], [5, 0, 99]], np.float32), np.array([[0, 99, 7], [7, 99, 0]], np.float32)]
    fused = rule.fuse(local, links := rule.links(power), links)
    np.testing.assert_allclose(fused[0], [0, 5 + 20 + 2 * 1, 7 + 10 + 1 * 4], atol=1e-4)
    assert fused[1, 2] == UNRELATED and np.allclose(fused, fused.T, atol=1e-4)


def test_the_pattern_tells_places_apart_but_not_a_weak_device_from_a_strong_one():
    power = np.exp([[1.0, 2.0], [2.0, 4.0], [2.0, 1.0]])
    rule = LearnedFusion(0.0, np.zeros(2), np.ones(2), np.zeros(2), np.ones(2), pattern=17.0)
    fused = rule.fuse(np.zeros((2, 3, 3), np.float32), links := rule.links(power), links)
    np.testing.assert_allclose(fused[0], [0, 0, 17 - 8], atol=1e-4)
