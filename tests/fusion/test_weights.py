import numpy as np
from scipy.spatial.distance import pdist

from semikhorn_dist.fusion.weights import Picks, learn_weights, nearness
from tests.solver.scenes import differences


def test_the_gradient_of_the_picks():
    rng = np.random.default_rng(0)
    heard, positions = rng.random((14, 3)) < 0.8, rng.random((14, 2))
    positions[1] = positions[0]
    terms = [rng.random((2, count * (count - 1) // 2), np.float32) for count in heard.sum(axis=0)]
    shapes, levels = np.stack([heard, heard * rng.random(heard.shape)], axis=-1), rng.normal(size=heard.shape)
    picks = Picks(terms, shapes, levels, positions, rng.random((3, 4)), 2.0)
    parameters, target = rng.normal(0, 0.3, picks.size), nearness(picks.distances, picks.spacing())
    np.testing.assert_allclose(
        picks(parameters, target)[1], differences(lambda p: picks(p, target)[0], parameters), atol=1e-6
    )


def test_the_family_that_follows_the_positions_gets_the_weight_whatever_the_rounding():
    rng, ones = np.random.default_rng(0), np.ones((150, 1))
    positions, noise = rng.random((150, 2)), pdist(rng.random((150, 2)))
    found = [
        learn_weights([{"good": pdist(positions) * jitter, "noise": noise}], ones > 0, 0 * ones, ones, positions)
        for jitter in (1, 1 + rng.normal(0, 1e-6, len(noise)))
    ]
    assert found[0].shares[0]["good"] > 0.95 and found[0].shares == found[1].shares
