"""The built-in methods on small, easy ground. test_baselines.py holds them to the field's figures, at full size."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import semikhorn_dist as sk
from semikhorn_dist.data import samples_of
from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.library.local import chart_job
from semikhorn_dist.methods.features import taps
from semikhorn_dist.methods.graphs import tsne_affinity
from semikhorn_dist.methods.regression import ridge_weights
from semikhorn_dist.numerics.neighbours import nearest_others
from semikhorn_dist.recipes import built_in_names
from tests.support import STATIONS, easy_walks, mean_error, ranged_walks, room, small_scene

SMALL = {"width": 128, "steps": 300}
MOST_ERRORS = {
    **{"pca": 4.5, "sammon": 4.5, "autoencoder": 7, "isomap": 2.5, "tsne": 1.5, "laplacian": 2, "triplet": 3},
    **{"siamese": 2, "nearest": 2, "gp": 1.5, "mlp": 2.5, "multilateration": 0.2, "triangulation": 0.2},
    "central": 0.2,
}
"""In a room of 30 × 20 m, where guessing the middle gives 9 m."""


@cache
def fit_of(name):
    dataset, anchors, poses = easy_walks()
    params = SMALL if name in ("autoencoder", "triplet", "siamese", "mlp") else {}
    return sk.SemiKhorn(method=name, params=params).fit(dataset, anchors, poses=poses)


def test_every_built_in_method_has_a_limit():
    """The smoother reads no CSI, and has its limits in tests/parts/test_plain_smoother.py."""
    assert {*MOST_ERRORS, "auto", "paper", "smoother"} == set(built_in_names("method"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", MOST_ERRORS)
def test_each_places_the_samples_and_places_them_alike_as_new_ones(name):
    (dataset, anchors, _), fitted = easy_walks(), fit_of(name)
    assert mean_error(fitted.positions_, dataset.positions[:, :2], anchors) < MOST_ERRORS[name]
    some = np.flatnonzero(~fitted.is_anchor_)[::9]
    np.testing.assert_allclose(fitted.predict(samples_of(dataset, some)), fitted.positions_[some], atol=0.1)


@pytest.mark.parametrize("name", ["isomap", "tsne", "laplacian"])
@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_a_chart_needs_no_anchors(name, path):
    dataset = easy_walks()[0]
    fitted = sk.SemiKhorn(method=name, path=path).fit(dataset)
    found = sk.score(fitted.positions_, dataset.positions, fitted.is_anchor_, fitted.radius90_)
    assert found["trustworthiness"] > 0.9 and found["aligned_error"] < 4 and "mean_error" not in found


def test_the_taps_depend_on_neither_a_links_clock_nor_its_phase():
    station, rng = easy_walks()[0].stations[0], np.random.default_rng(0)
    delays, phases = rng.uniform(-1e-7, 1e-7, (400, 1, 1)), rng.uniform(0, 7, (400, 1, 1))
    turned = 1e-6 * station.values * np.exp(1j * (phases + 2 * np.pi * delays * station.frequencies_hz))
    rows = [
        taps(sk.Links(0, sk.StationData("", v, frequencies_hz=station.frequencies_hz)))
        for v in (station.values, turned)
    ]
    np.testing.assert_allclose(*rows, atol=1e-3)


@pytest.mark.parametrize("name", ["nearest", "gp", "tsne", "laplacian"])
def test_each_beats_the_nearest_anchor_on_true_distances(name):
    _, anchors, truth = small_scene()
    matrix = cdist(truth, truth)
    closest = anchors.positions[matrix[:, anchors.samples].argmin(axis=1)]
    found = sk.SemiKhorn(input="precomputed", method=name).fit_predict(matrix, anchors)
    assert mean_error(found, truth, anchors) < 0.8 * mean_error(closest, truth, anchors)


def test_a_regression_is_judged_on_places_that_are_left_out_with_all_their_repeats():
    places = np.repeat(np.random.default_rng(0).random((6, 2)), [1, 2, 3, 1, 2, 3], axis=0)
    kernel, centred, errors = np.exp(-cdist(places, places)), places - places.mean(axis=0), []
    for ridge in 10.0 ** np.arange(-7, 1):
        missed = []
        for own in cdist(places, places) == 0:
            weights = np.linalg.solve(kernel[np.ix_(~own, ~own)] + ridge * np.eye((~own).sum()), centred[~own])
            missed.append(np.linalg.norm(kernel[own][0, ~own] @ weights - centred[own][0]))
        errors.append(np.mean(missed))
    assert ridge_weights(kernel, places)[0] == pytest.approx(min(errors), rel=1e-3)


def test_the_tsne_affinity_is_symmetric_but_not_doubly_stochastic():
    truth = small_scene()[2]
    matrix = tsne_affinity(nearest_others(cdist(truth, truth), 30), 10)
    assert abs(matrix - matrix.T).max() == 0 and matrix.sum() == pytest.approx(240) and matrix.sum(axis=1).std() > 0.05


@pytest.mark.parametrize("ground", [0, 520, -30])
def test_triangulation_reaches_centimetres_in_the_papers_scene_at_any_altitude(ground):
    dataset = sk.simulate(sk.Scenario(users=200))
    anchors, places = sk.Anchors.draw(dataset.positions, 0.14), dataset.station_positions + np.array([0, 0, ground])
    poses = np.column_stack([places, dataset.station_azimuths_deg - 90])
    found = sk.SemiKhorn(method="triangulation").fit_predict(dataset, anchors, poses=poses)
    assert mean_error(found, dataset.positions, anchors) < 0.03


def test_multilateration_needs_no_anchors_and_takes_the_stations_offsets_from_any():
    (dataset, truth), nobody = ranged_walks(200), sk.Anchors.none()
    plain = mean_error(sk.SemiKhorn(method="multilateration").fit_predict(dataset, poses=STATIONS), truth, nobody)
    late, anchors = sk.Dataset((), ranges_m=dataset.ranges_m + np.arange(8)), sk.Anchors.draw(truth, 0.15)
    found = sk.SemiKhorn(method="multilateration").fit_predict(late, anchors, poses=STATIONS)
    assert plain < 0.45 and mean_error(found, truth, anchors) < 1.2 * plain


@pytest.mark.parametrize(("metres", "degrees", "most"), [(0.1, 10, 0.2), (2, 1, 0.33)])
def test_without_anchors_multilateration_trusts_the_more_exact_kind_of_reading(metres, degrees, most):
    errors = {"range_error_m": metres, "angle_error_deg": degrees}
    dataset = sk.simulate(room(users=150, reports=["ranges_m", "azimuths_deg"], hardware=errors))
    poses = np.column_stack([dataset.station_positions, dataset.station_azimuths_deg - 90])
    found = sk.SemiKhorn(method="multilateration").fit_predict(dataset, poses=poses)
    assert mean_error(found, dataset.positions, sk.Anchors.none()) < most


@pytest.mark.parametrize(
    ("name", "lack"),
    [("nearest", "anchors"), ("triplet", "times"), ("siamese", "arrays or tones"), ("triangulation", "directions")],
)
def test_a_method_says_what_the_data_lacks(name, lack):
    dataset, poses = sk.Dataset((), ranges_m=ranged_walks(40)[0].ranges_m), sk.Poses.of(STATIONS, 8)
    with pytest.raises(Inapplicable, match=lack):
        chart_job(dataset, Job.of(dataset, sk.Anchors.none(), sk.Settings(method=name), poses))
