import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import entr

from semikhorn_dist import ConvergenceWarning, InputError, Settings, symmetric_entropic_affinity
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.local import work_locally
from semikhorn_dist.numerics.neighbours import nearest_others
from semikhorn_dist.snekhorn.affinity import input_affinity
from tests.snekhorn import reference
from tests.support import SETS, fused_matrix, needs_shared, shared_set


def cloud(count, copies=0):
    points = np.random.default_rng(0).random((count, 2))
    points[:copies] = points[0]
    return cdist(points, points)


def assert_solves(affinity, perplexity):
    matrix = affinity.matrix
    assert affinity.converged
    assert abs(matrix - matrix.T).max() < 1e-12
    np.testing.assert_allclose(matrix.sum(axis=1), 1, atol=1e-5, rtol=0)
    found = np.exp(np.add.reduceat(entr(matrix.data), matrix.indptr[:-1]))
    np.testing.assert_allclose(found[~affinity.slack], perplexity, rtol=1e-5)
    assert (found[affinity.slack] > perplexity).all()


@needs_shared
@pytest.mark.parametrize("name", SETS)
def test_the_constraints_hold_on_the_papers_dissimilarity_of_each_shared_set(name):
    dataset, anchors, _ = shared_set(name)
    plan, blocks = Plan(Job.of(dataset, anchors, Settings(method="paper"))), {}
    work_locally(dataset, plan.job, [task for tasks in plan.rounds()[:-1] for task in tasks], blocks)
    matrix = fused_matrix(plan, blocks)
    lists = nearest_others(matrix, 450)
    for perplexity in (8, 30, 150):
        affinity = input_affinity(lists, perplexity)
        assert_solves(affinity, perplexity)
        assert affinity.slack.mean() < (0.075 if (name, perplexity) == ("techtile", 30) else 0.05)
        assert_solves(symmetric_entropic_affinity(matrix[:700, :700], perplexity), perplexity)


@pytest.mark.parametrize("scale", [1e-200, 1e-15, 1e15, 1e200])
def test_the_scale_changes_nothing(scale):
    plain, scaled = (symmetric_entropic_affinity(cloud(100) * factor, 10) for factor in (1, scale))
    assert_solves(scaled, 10)
    assert abs(plain.matrix - scaled.matrix).max() < 1e-6


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(("copies", "perplexity"), [(2, 8), (8, 8), (20, 8), (200, 8), (100, 30), (300, 30)])
def test_duplicates_beyond_the_perplexity_are_reported_as_slack(copies, perplexity, listed):
    matrix = cloud(300, copies)
    affinity = (
        input_affinity(nearest_others(matrix, 90), perplexity)
        if listed
        else symmetric_entropic_affinity(matrix, perplexity)
    )
    assert_solves(affinity, perplexity)
    if copies > perplexity:
        assert affinity.slack[:copies].any() and affinity.summary()["slack_rows"] == affinity.slack.sum()


def test_lists_that_all_name_the_same_hubs_are_bridged():
    radii = np.random.default_rng(0).uniform(1, 3, 400)
    matrix = radii[:, None] + radii
    assert_solves(input_affinity(nearest_others(matrix, 24), 8), 8)


def test_it_agrees_with_algorithm_1():
    found = symmetric_entropic_affinity(cloud(40), 8).matrix.toarray()
    np.testing.assert_allclose(found, reference.affinity(cloud(40), 8), atol=1e-5)


@pytest.mark.parametrize("copies", [0, 7])
def test_it_agrees_with_a_general_convex_solver(copies):
    import cvxpy

    costs, matrix = cloud(16, copies), cvxpy.Variable((16, 16), symmetric=True)
    rows = [cvxpy.sum(matrix, axis=1) == 1, cvxpy.sum(cvxpy.entr(matrix), axis=1) >= np.log(5)]
    least = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(cvxpy.multiply(costs, matrix))), rows).solve(cvxpy.CLARABEL)
    found = symmetric_entropic_affinity(costs, 5).matrix.toarray()
    assert (found * costs).sum() == pytest.approx(least, rel=1e-4)
    np.testing.assert_allclose(found[copies:, copies:], matrix.value[copies:, copies:], atol=1e-3)


def test_stopping_early_is_not_silent():
    with pytest.warns(ConvergenceWarning, match="Raise max_iterations"):
        assert not symmetric_entropic_affinity(cloud(100), 10, max_iterations=1).converged


def test_the_perplexity_may_reach_its_limit_but_not_pass_it():
    assert_solves(symmetric_entropic_affinity(cloud(10), 9), 9)
    with pytest.raises(InputError, match=r"perplexity is 10, but 10 samples support .* 9"):
        symmetric_entropic_affinity(cloud(10), 10)
