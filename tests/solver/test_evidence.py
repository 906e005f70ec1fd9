"""Readings at their own times, TDoA, odometry, and charts that nothing frames."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Dataset, SemiKhorn, Tracker, score, simulate
from semikhorn_dist.solver.start.by_powers import tied_by_powers
from tests.support import STATIONS, distances, room

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CORNERS = STATIONS[[0, 2, 3, 5, 6]]


def error(fitted, truth):
    return np.linalg.norm(fitted.positions_ - truth[:, :2], axis=1).mean()


def circling(seconds):
    return np.column_stack([20 + 15 * np.cos(seconds / 5), 10 + 7 * np.sin(seconds / 4)])


def noise(shape, metres):
    return np.random.default_rng(0).normal(0, metres, shape)


def test_readings_that_are_taken_in_turn_count_at_their_own_times():
    seconds, lags = np.arange(300.0), np.linspace(-0.4, 0.4, 5)
    ranges = np.column_stack([distances(circling(seconds + lag), CORNERS)[:, b] for b, lag in enumerate(lags)])
    bundled = Dataset((), ranges_m=ranges + noise(ranges.shape, 0.05), timestamps=seconds)
    timed = replace(bundled, lags_s=np.tile(lags, (300, 1)))
    missed = [error(SemiKhorn().fit(each, poses=CORNERS), circling(seconds)) for each in (timed, bundled)]
    assert missed[0] < min(0.1, missed[1] / 2)


def test_a_device_far_outside_its_stations_is_found():
    truth, cluster = circling(np.arange(200.0)) + np.array([30, 0]), np.array([[0, 0], [6, 0], [6, 6], [0, 6.0]])
    ranges = distances(truth, cluster) + noise((200, 4), 0.05)
    assert error(SemiKhorn().fit(Dataset((), ranges_m=ranges, timestamps=np.arange(200.0)), poses=cluster), truth) < 1


def test_wild_and_zero_ranges_are_dropped():
    truth, lots = circling(np.arange(300.0)), np.random.default_rng(1).random((300, 5))
    ranges = np.select([lots < 0.05, lots > 0.95], [0, 900 * lots], distances(truth, CORNERS) + noise((300, 5), 0.1))
    with pytest.warns(UserWarning, match="taken for not heard"):
        fitted = SemiKhorn().fit(Dataset((), ranges_m=ranges, timestamps=np.arange(300.0)), poses=CORNERS)
    assert error(fitted, truth) < 0.15


def test_simulated_tdoa_counts_against_a_reference_that_changes():
    dataset = simulate(room(users=300, tracks=2, reflections=0, reports="range_differences_m"))
    fitted = SemiKhorn().fit(dataset, poses=dataset.station_positions)
    assert len(np.unique(dataset.references)) > 2 and error(fitted, dataset.positions) < 0.2


def test_simulated_odometry_sharpens_rough_ranges():
    keys = {"reports": ["ranges_m", "odometry"], "hardware": {"range_error_m": 1}}
    dataset = simulate(room(users=400, tracks=2, reflections=0, **keys))
    fits = (
        SemiKhorn().fit(each, poses=dataset.station_positions) for each in (dataset, replace(dataset, odometry=None))
    )
    aided, alone = (error(fitted, dataset.positions) for fitted in fits)
    assert aided < 0.7 * alone


def test_without_anchors_or_poses_the_chart_has_the_sites_shape_in_metres():
    dataset = simulate(room(users=500, tones=64, bandwidth_mhz=100))
    fitted = SemiKhorn().fit(dataset)
    assert score(fitted.positions_, dataset.positions, fitted.is_anchor_)["aligned_error"] < 0.3
    assert fitted.summary_["chosen"]["is_in_metres"] and np.isnan(fitted.radius90_).all()
    np.testing.assert_allclose(fitted.positions_.var(axis=0).sum(), dataset.positions.var(axis=0).sum(), rtol=0.1)


def test_the_powers_tie_a_skewed_chart_to_sound_poses_and_not_to_shuffled_ones():
    truth = np.random.default_rng(2).random((800, 2)) * (40, 20)
    levels = -3 * np.log(np.hypot(distances(truth), 5)) + np.arange(8) + noise((800, 8), 0.7)
    chart, drawn = truth @ [[0.02, 0.1], [0.05, -0.03]] + 3, np.arange(800)
    sound, shuffled = (tied_by_powers(chart, levels, each, drawn) for each in (STATIONS, np.roll(STATIONS, 1, 0)))
    assert np.linalg.norm(sound.positions - truth, axis=1).mean() < 1 and sound.explained > 0.5 > shuffled.explained


@pytest.mark.parametrize("hung", [[9, 3, 3, 9, 9], [9] * 5], ids=["at two heights", "at one"])
def test_a_tag_on_a_fork_is_followed_up_and_down(hung):
    seconds, stations = np.arange(0, 200, 0.5), np.column_stack([CORNERS, hung])
    truth = np.column_stack([circling(seconds / 3), 0.3 + 7 * np.clip(2 * np.sin(seconds / 20) - 0.3, 0, 1)])
    ranges = np.linalg.norm(truth[:, None] - stations, axis=2) + noise((400, 5), 0.1)
    fitted = SemiKhorn().fit(Dataset((), ranges_m=ranges, timestamps=seconds), poses=stations)
    assert error(fitted, truth) < 0.1 and np.abs(fitted.z_ - truth[:, 2]).mean() < 0.3


def test_the_tracker_counts_readings_at_their_own_times_too():
    seconds, lags = np.arange(200.0), np.linspace(-0.4, 0.4, 5)
    ranges = np.column_stack([distances(circling(seconds + lag), CORNERS)[:, b] for b, lag in enumerate(lags)])
    timed = Dataset((), ranges_m=ranges + noise((200, 5), 0.05), timestamps=seconds, lags_s=np.tile(lags, (200, 1)))
    tracked = Tracker(SemiKhorn().fit(timed, poses=CORNERS)).locate(timed)[0]
    # The device goes about a metre between its first reading and the sample's time.
    assert np.linalg.norm(tracked - circling(seconds), axis=1).mean() < 0.15
