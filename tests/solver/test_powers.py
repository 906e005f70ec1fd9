"""The power map: poses, gains, silence, and stations that change."""

import warnings

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, SemiKhorn
from tests.support import STATIONS, powers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
TRUTH, NEW = RNG.random((2, 300, 2)) * (40, 20)
HEARD, ANCHORS = powers(TRUTH, RNG), Anchors(np.arange(60), TRUTH[:60])


def error(values, anchors=ANCHORS, truth=TRUTH, **poses):
    fitted = SemiKhorn(input="rssi_dbm").fit(values, anchors, **poses)
    return np.linalg.norm(fitted.positions_ - truth, axis=1)[~fitted.is_anchor_].mean()


@pytest.fixture(scope="module")
def fitted():
    return SemiKhorn(input="rssi_dbm").fit(HEARD, ANCHORS)


@pytest.mark.parametrize("anchors", [None, ANCHORS[:3]])
def test_poses_beat_their_mean_weighted_by_power(anchors):
    weights = 10 ** (HEARD / 10)
    centroid = np.linalg.norm(weights @ STATIONS / weights.sum(axis=1, keepdims=True) - TRUTH, axis=1).mean()
    assert error(HEARD, anchors, poses=STATIONS) < 0.9 * centroid


def test_devices_that_are_louder_or_quieter_than_the_surveyors_cost_little():
    assert error(HEARD + np.repeat([0, -10, 8, -5], 75)[:, None]) < 1.2 * error(HEARD)


def test_the_samples_of_one_device_share_its_gain():
    tracks = np.arange(300) // 75
    dataset = Dataset.from_array(
        HEARD + np.array([0, -20, 15, -5])[tracks, None], "rssi_dbm", timestamps=np.arange(300.0), tracks=tracks
    )
    with warnings.catch_warnings(action="ignore"):
        assert error(dataset) < 1.15 * error(HEARD)


def test_silence_tells_where_a_sample_is_not():
    stations = np.array([[5, 10], [20, 10], [35, 10.0], [20, 25]])
    values = powers(TRUTH, np.random.default_rng(1), stations)
    values[values < -70] = np.nan
    alone = np.isfinite(values[:, 0]) & np.isnan(values[:, 1:]).all(axis=1) & (np.arange(300) >= 60)
    with pytest.warns(UserWarning, match="No station heard"):
        fitted = SemiKhorn(input="rssi_dbm").fit(np.vstack([values, np.full(4, np.nan)]), ANCHORS)
    assert alone.sum() > 10 and fitted.positions_[:300][alone, 0].max() < 7


@pytest.mark.parametrize(
    ("station", "place", "text"), [(6, None, "heard none"), (0, (12, 2), "moved"), (6, (30, 4), "moved")]
)
def test_a_station_that_has_died_or_moved_is_named_and_left_out(fitted, station, place, text):
    stations = STATIONS.copy()
    stations[station] = place or np.nan
    usual = np.linalg.norm(fitted.predict(powers(NEW, np.random.default_rng(1))) - NEW, axis=1).mean()
    with pytest.warns(UserWarning, match=f"^'station {station}' .*{text}"):
        placed = fitted.predict(powers(NEW, np.random.default_rng(1), stations))
    assert np.linalg.norm(placed - NEW, axis=1).mean() < 1.2 * usual


def test_a_device_that_stands_still_accuses_no_station(fitted):
    values = powers(np.tile([12.0, 9], (200, 1)), np.random.default_rng(1))
    values[:, 2] = np.nan
    assert np.linalg.norm(fitted.predict(values) - [12, 9], axis=1).mean() < 3
