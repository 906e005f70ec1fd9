import numpy as np
import pytest
from scipy.spatial.distance import cdist

from semikhorn_dist import ConvergenceWarning, embed, sinkhorn, symmetric_entropic_affinity
from semikhorn_dist.snekhorn.embedding import Divergence, Prior
from semikhorn_dist.snekhorn.latent_tree import TreeSums
from tests.snekhorn import reference

RNG = np.random.default_rng


def problem(count, perplexity=8, width=6.0):
    points = RNG(0).random((count, 2)) * width
    return points, symmetric_entropic_affinity(cdist(points, points, "sqeuclidean"), perplexity)


def test_sinkhorn_agrees_with_algorithm_2():
    points, _ = problem(60)
    weights, error = sinkhorn(points, tolerance=1e-6)
    assert error <= 1e-6
    found = np.outer(weights, weights) / (1 + cdist(points, points, "sqeuclidean"))
    np.testing.assert_allclose(found, reference.latent_affinity(points), atol=1e-6)


def test_the_gradient_agrees_with_finite_differences_and_with_the_paper():
    points, affinity = problem(25)
    matrix = affinity.matrix.toarray()
    value, gradient, _ = Divergence(affinity.matrix)(points, np.log(sinkhorn(points, tolerance=1e-6)[0]))
    steps = 1e-5 * np.eye(points.size).reshape(-1, *points.shape)
    slopes = [(reference.kl(matrix, points + step) - reference.kl(matrix, points - step)) / 2e-5 for step in steps]
    assert value == pytest.approx(reference.kl(matrix, points), rel=1e-4)
    np.testing.assert_allclose(gradient.ravel(), slopes, atol=1e-4)
    np.testing.assert_allclose(gradient, reference.gradient(matrix, points), atol=1e-4)


def test_the_gradient_of_plain_tsne_agrees_with_finite_differences():
    points, affinity = problem(25)
    divergence, step = Divergence(affinity.matrix, balanced=False), 1e-3 * RNG(1).normal(size=points.shape)
    ahead, behind, here = (divergence(points + sign * step, np.zeros(25)) for sign in (1, -1, 0))
    assert (ahead[0] - behind[0]) / 2 == pytest.approx((here[1] * step).sum(), rel=0.01)


@pytest.mark.parametrize("width", [3, 60, 3000])
def test_the_trees_gradient_is_close_to_the_exact_one(width):
    points, affinity = problem(1500, width=width)
    points[:3] *= 100
    weights = np.log(sinkhorn(points)[0])
    exact, tree = (
        Divergence(affinity.matrix)(points, weights),
        Divergence(affinity.matrix, TreeSums())(points, weights),
    )
    assert tree[0] == pytest.approx(exact[0], rel=2e-3)
    assert np.linalg.norm(tree[1] - exact[1]) < 0.02 * np.linalg.norm(exact[1])


@pytest.mark.parametrize("approximate", [False, True])
def test_it_mends_a_bad_start_as_algorithm_3_does_and_holds_the_anchors(approximate):
    points, affinity = problem(50, width=12)
    fixed = np.arange(50) < 20
    start = np.where(fixed[:, None], points, points + RNG(1).normal(size=points.shape))
    found = embed(affinity, start, fixed=fixed, approximate=approximate)
    matrix = affinity.matrix.toarray()
    slow = reference.kl(matrix, reference.embedding(matrix, start, fixed, iterations=200))
    assert found.converged and (found.positions[fixed] == points[fixed]).all()
    assert found.kl * 50 == pytest.approx(reference.kl(matrix, found.positions), rel=1e-2)
    assert found.kl * 50 < 1.02 * slow < 0.7 * reference.kl(matrix, start)


def test_without_anchors_it_is_centred_and_a_firm_prior_holds_it():
    points, affinity = problem(50)
    np.testing.assert_allclose(embed(affinity, points).positions.mean(axis=0), 0, atol=1e-9)
    held = embed(affinity, points + 1, prior=Prior(points, np.full(50, 1e4)))
    np.testing.assert_allclose(held.positions, points, atol=1e-3)


def test_stopping_early_is_not_silent():
    points, affinity = problem(50)
    with pytest.warns(ConvergenceWarning, match="2 steps"):
        assert not embed(affinity, points, max_iterations=2).converged
