import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import entropy
from sklearn.manifold import trustworthiness
from sklearn.metrics import mutual_info_score

from semikhorn_dist import Anchors, score


def test_errors_leave_out_anchors_and_unplaced_samples():
    positions = np.array([[9.0, 9], [3, 4], [0, 1], [np.nan, np.nan], [0, 0]])
    found = score(positions, np.zeros((5, 2)), np.arange(5) == 0, np.full(5, 2.0))
    assert [found[f"{name}_error"] for name in ("mean", "median", "rms", "p95")] == pytest.approx(
        [2, 1, (26 / 3) ** 0.5, 4.6]
    )
    assert found["radius90_coverage"] == pytest.approx(2 / 3)


def test_the_measures_of_shape_agree_with_scikit_learn_and_ignore_the_scale():
    truth, noise = np.random.default_rng(0).normal(size=(2, 200, 2))
    chart, nobody = truth + 0.4 * noise, np.zeros(200, bool)
    found = score(chart, truth, nobody)
    assert found["trustworthiness"] == pytest.approx(trustworthiness(truth, chart, n_neighbors=10))
    assert found["continuity"] == pytest.approx(trustworthiness(chart, truth, n_neighbors=10))
    true, charted = cdist(truth, truth), cdist(chart, chart)
    least = min(np.linalg.norm(true - scale * charted) for scale in np.linspace(0.5, 1.5, 201))
    assert found["kruskal_stress"] == pytest.approx(least / np.linalg.norm(true), rel=1e-3)
    assert score(7 * truth[:, ::-1], truth, nobody)["kruskal_stress"] < 1e-6


def test_the_shape_of_a_large_chart_is_not_judged_on_its_anchors():
    truth, chart = np.random.default_rng(1).random((2, 20_000, 2))
    anchors = Anchors.draw(truth, 0.14)
    chart[anchors.samples] = anchors.positions
    assert score(chart, truth, np.isin(range(20_000), anchors.samples))["trustworthiness"] < 0.6


def test_the_share_placed_stands_beside_the_errors():
    truth = np.random.default_rng(0).random((40, 2))
    positions = np.where(np.arange(40)[:, None] < 25, truth, np.nan)
    truth[-5:] = np.nan
    assert score(positions, truth, np.arange(40) < 5)["placed"] == pytest.approx(20 / 30)


def test_a_chart_without_a_scale_is_scored_after_the_best_affine_map():
    truth, nobody = np.random.default_rng(0).normal(size=(300, 2)), np.zeros(300, bool)
    found = score(truth @ [[0, 3], [-2, 1]] + 7, truth, nobody)
    assert found["aligned_error"] < 1e-9 and "mean_error" not in found
    guess = np.linalg.norm(truth - truth.mean(axis=0), axis=1).mean()
    assert score(np.zeros((300, 2)), truth, nobody)["aligned_error"] == pytest.approx(guess)
    assert score(truth + np.array([3, 4]), truth, nobody, has_scale=True)["p90_error"] == pytest.approx(5)


def test_rajskis_distance_agrees_with_scikit_learns_information():
    truth, noise = np.random.default_rng(0).normal(size=(2, 100, 2))
    chart, nobody = truth + 0.4 * noise, np.zeros(100, bool)
    true, charted = (np.digitize(d, np.linspace(d.min(), d.max(), 21)[1:-1]) for d in map(pdist, (truth, chart)))
    joint = entropy(np.unique(100 * true + charted, return_counts=True)[1])
    assert score(chart, truth, nobody)["rajski_distance"] == pytest.approx(1 - mutual_info_score(true, charted) / joint)
    assert score(3 * truth, truth, nobody)["rajski_distance"] < 1e-9
