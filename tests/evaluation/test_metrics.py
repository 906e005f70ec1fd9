import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.manifold import trustworthiness

from semikhorn_dist import Anchors, Dataset, Scenario, score, simulate
from semikhorn_dist.evaluation.baselines import BASELINES, tsne_affinity
from semikhorn_dist.evaluation.fingerprinting import feature_process
from semikhorn_dist.evaluation.triangulation import triangulate
from semikhorn_dist.station.measurements import calibrate, measure_paths
from tests.support import mean_error, small_scene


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


@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_beats_the_nearest_anchor_on_true_distances(name):
    _, anchors, truth = small_scene()
    matrix = cdist(truth, truth)
    nearest = anchors.positions[matrix[:, anchors.samples].argmin(axis=1)]
    assert mean_error(BASELINES[name](matrix, anchors), truth, anchors) < 0.8 * mean_error(nearest, truth, anchors)


def test_the_gaussian_process_on_features_is_strong_in_line_of_sight():
    csi, anchors, truth = small_scene(stations=5, antennas=16, fraction=0.4)
    assert mean_error(feature_process(Dataset.from_array(csi), anchors), truth, anchors) < 2


def test_the_tsne_affinity_is_symmetric_but_not_doubly_stochastic():
    truth = small_scene()[2]
    matrix = tsne_affinity(cdist(truth, truth), 10)
    assert abs(matrix - matrix.T).max() == 0 and matrix.sum() == pytest.approx(240) and matrix.sum(axis=1).std() > 0.05


@pytest.mark.parametrize("ground", [0, 520, -30])
def test_triangulation_reaches_centimetres_in_the_papers_scene_at_any_altitude(ground):
    dataset = simulate(Scenario(users=200))
    anchors = Anchors.draw(dataset.positions, 0.14)
    directions = np.column_stack(
        [measure_paths(station, calibrate(station))["directions"][:, 0] for station in dataset.stations]
    )
    found = triangulate(
        directions, dataset.station_positions + np.array([0, 0, ground]), dataset.station_azimuths_deg, anchors
    )
    assert mean_error(found, dataset.positions, anchors) < 0.03
