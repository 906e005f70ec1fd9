import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from semikhorn_dist import Anchors, ConvergenceWarning, InputError, SemiKhorn, Settings, score, second_moments
from tests.support import mean_error, small_scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
METHODS = ["auto", "paper"]


def test_it_follows_scikit_learn_and_has_every_setting():
    csi, anchors, _ = small_scene()
    labels = np.full((len(csi), 2), np.nan)
    labels[anchors.samples] = anchors.positions
    estimator = clone(SemiKhorn(seed=3))
    assert estimator.get_params() == Settings(seed=3).model_dump() | {"input": "csi"}
    with pytest.raises(NotFittedError):
        estimator.predict(csi)
    positions = estimator.fit_predict(csi, labels)
    assert (positions[anchors.samples] == anchors.positions).all()
    assert (estimator.radius90_ > 0).tolist() == (~estimator.is_anchor_).tolist()


def test_auto_beats_the_paper_forty_times_in_line_of_sight_and_says_which_stage_did_it():
    csi, anchors, truth = small_scene(users=400, stations=5, antennas=16)
    auto, paper = (SemiKhorn(method=method).fit(csi, anchors) for method in METHODS)
    assert 40 * mean_error(auto.positions_, truth, anchors) < mean_error(paper.positions_, truth, anchors) < 25
    stages = {stage["name"]: stage for stage in auto.summary_["stages"]}
    assert list(stages) == ["nearest anchors", "geodesic chart", "random walks", "bearings"]
    assert stages["bearings"]["used"] and stages["bearings"]["held_out_error"] < stages["bearings"]["error_before"] / 10
    assert paper.summary_["convergence"]["embedding"]["kl"] == min(paper.summary_["convergence"]["restart_kl"])


def test_a_station_that_hears_only_noise_gets_little_weight():
    csi, anchors, _ = small_scene(users=400, fraction=0.3)
    csi[:, 1] = np.random.default_rng(0).normal(size=(*csi[:, 1].shape, 2)) @ [1, 1j]
    weights = [station["weight"] for station in SemiKhorn(embedding=False).fit(csi, anchors).summary_["stations"]]
    assert weights[1] < min(weights[0], weights[2]) and sum(weights) == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_new_samples_are_placed_as_well_as_fitted_ones_and_alone_as_in_a_batch(method, path):
    csi, _, truth = small_scene(users=900, antennas=16, shadowing_db=2)
    anchors = Anchors.draw(truth[:600], 0.2)
    fitted = SemiKhorn(method=method, path=path, restarts=1).fit(csi[:600], anchors)
    positions, radii = fitted.locate(csi[600:])
    errors = np.linalg.norm(positions - truth[600:], axis=1)
    assert errors.mean() < 1.25 * mean_error(fitted.positions_, truth[:600], anchors)
    assert 0.8 < (errors < radii).mean() < 0.98
    np.testing.assert_allclose(np.vstack([fitted.predict(csi[[k]]) for k in range(600, 606)]), positions[:6], atol=1e-9)
    assert np.isnan(fitted.predict(0 * csi[:2])).all()
    with pytest.raises(InputError, match="2 stations, but the chart has 3"):
        fitted.predict(csi[:, :2])
    with pytest.raises(InputError, match="4 antennas, but had 16"):
        fitted.predict(csi[:, :, :4])


@pytest.mark.parametrize("method", METHODS)
def test_the_sparse_path_is_as_accurate_as_the_dense_one(method):
    csi, anchors, truth = small_scene(users=1100, antennas=8, snr_db=10)
    dense, sparse = (
        SemiKhorn(method=method, path=p, restarts=1, perplexity=20).fit_predict(csi, anchors)
        for p in ("dense", "sparse")
    )
    assert mean_error(sparse, truth, anchors) == pytest.approx(mean_error(dense, truth, anchors), rel=0.05)


def test_beyond_the_dense_limit_features_are_compressed_and_the_chart_stays_good():
    csi, anchors, truth = small_scene(users=4200, stations=2, antennas=12, scatterers=5, fraction=0.1)
    fitted = SemiKhorn(embedding=False).fit(csi, anchors)
    assert fitted.summary_["chosen"]["path"] == "sparse"
    assert mean_error(fitted.positions_, truth, anchors) < 0.5 * fitted.summary_["stages"][0]["held_out_error"]
    assert np.median(np.abs(fitted.predict(csi[:50]) - fitted.positions_[:50])) < 0.5


@pytest.mark.parametrize("method", METHODS)
def test_without_anchors_the_chart_is_centred_and_keeps_neighbourhoods(method):
    csi, _, truth = small_scene(users=300, stations=5)
    fitted = SemiKhorn(method=method).fit(csi)
    np.testing.assert_allclose(fitted.positions_.mean(axis=0), 0, atol=1e-9)
    found = score(fitted.positions_, truth, fitted.is_anchor_)
    assert found["trustworthiness"] > 0.9 and "mean_error" not in found
    assert fitted.summary_["validation"] is None and np.isfinite(fitted.predict(csi[:3])).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_a_precomputed_dissimilarity(method, path):
    _, _, truth = small_scene(users=300)
    anchors, matrix = Anchors.draw(truth[:250], 0.2), 1e-40 * cdist(truth, truth[:250])
    fitted = SemiKhorn(input="precomputed", method=method, path=path).fit(matrix[:250], anchors)
    nearest_anchor = anchors.positions[matrix[:250, anchors.samples].argmin(axis=1)]
    assert mean_error(fitted.positions_, truth[:250], anchors) < 0.75 * mean_error(nearest_anchor, truth[:250], anchors)
    assert np.linalg.norm(fitted.predict(matrix[250:]) - truth[250:], axis=1).mean() < 12


def test_an_embedding_that_stops_early_says_so():
    csi, anchors, _ = small_scene()
    with pytest.warns(ConvergenceWarning, match="Raise max_iterations"):
        assert not SemiKhorn(method="paper", max_iterations=3).fit(csi, anchors).summary_["convergence"]["converged"]


def test_bad_input_names_the_value_and_the_limit():
    csi, anchors, _ = small_scene(users=30)
    covariance, twice = second_moments(csi), Anchors(np.array([0, 1, 2, 1]), np.eye(4)[:, :2])
    for options, values, labels, message in [
        ({}, csi[:, 0], anchors, r"shape \(30, 8, 4\), but needs four axes"),
        ({}, csi, np.zeros((3, 2)), r"y has shape \(3, 2\)"),
        (
            {},
            csi,
            Anchors(np.array([0, 1, 30]), np.eye(3)[:, :2]),
            "Anchor 30 is out of range: samples run from 0 to 29",
        ),
        ({}, csi, twice, "Sample 1 is given as an anchor more than once"),
        ({}, csi, Anchors(np.arange(3), np.ones((3, 2))), "1 distinct places"),
        ({}, 0 * csi, anchors, "heard 0 samples"),
        ({"perplexity": 1}, csi, anchors, "perplexity = 1: .* greater than 1"),
        ({"input": "covariance"}, covariance * 1j, anchors, "not Hermitian"),
        ({"input": "covariance"}, -covariance, anchors, "not positive semidefinite"),
        ({"input": "precomputed"}, np.triu(np.ones((30, 30))), anchors, "not symmetric"),
        ({"input": "precomputed"}, -np.ones((30, 30)), anchors, "at least 0"),
    ]:
        with pytest.raises(InputError, match=message):
            SemiKhorn(**options).fit(values, labels)
