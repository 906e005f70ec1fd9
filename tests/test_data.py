"""Times, tracks, tones, powers and poses, as the library takes them."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Dataset, InputError, Poses
from semikhorn_dist.data import Timeline
from tests.io.channels import covariances, noise, stacked

CSI = noise(4, 2, 3, 2)
POWERS = np.array([[-40, np.nan], [-60, -20], [0, -np.inf], [np.nan, np.nan]])


def test_a_power_is_an_amplitude_at_one_antenna_and_survives_a_copy():
    dataset = replace(Dataset((), rssi_dbm=POWERS), timestamps=[3, 2, 1, 0])
    np.testing.assert_allclose(stacked(dataset)[..., 0, 0], [[0.01, 0], [0.001, 0.1], [1, 0], [0, 0]])
    assert replace(dataset, rssi_dbm=POWERS - 20).stations[0].values[:1].item() == pytest.approx(0.001)
    masked = Dataset.from_array(np.ma.masked_equal([[-40, 100], [-60, -20]], 100), "rssi_dbm")
    assert np.isnan(masked.rssi_dbm).tolist() == [[False, True], [False, False]]


def test_dates_and_names_become_seconds_and_numbers():
    dates = np.array(["1970-01-02T00:00:00.5", "NaT", "1970-01-01", "1970-01-01"], "datetime64[ms]")
    timeline = Timeline.of(Dataset.from_array(CSI, timestamps=dates, tracks=["cart", "bot", "cart", "cart"]))
    np.testing.assert_array_equal(timeline.seconds, [86400.5, np.nan, 0, 0])
    assert timeline.tracks.tolist() == [1, 0, 1, 1]
    assert len(set(Dataset.from_array(CSI, tracks=2**60 + np.arange(4)).tracks)) == 4


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (CSI, {"timestamps": [1, 2, 3]}, r"timestamps has shape \(3,\), but needs one value a sample: 4"),
        (CSI, {"timestamps": [[1, 2], [3, 4]]}, "one value a sample"),
        (CSI, {"timestamps": [1, 2, np.inf, 4]}, "infinite at sample 2"),
        (CSI, {"timestamps": list("abcd")}, "needs real numbers: seconds"),
        (CSI, {"tracks": [0]}, "tracks has shape"),
        (CSI, {"frequencies_hz": [1e6, 2e6, 3e6]}, "one value a tone: 2"),
        (CSI, {"frequencies_hz": [2.40, 2.42]}, "spans 0.02 Hz"),
        (CSI, {"frequencies_hz": [1e6, np.nan]}, "nan at tone 1"),
        (covariances(CSI), {"kind": "covariance", "frequencies_hz": [0, 1e6, 2e6]}, "has covariances"),
        (CSI, {"kind": "rssi_dbm"}, "needs real numbers: powers in dBm"),
        ([-50, -60], {"kind": "rssi_dbm"}, "needs two axes"),
        ([[-50, 100], [100, -60], [-70, 100]], {"kind": "rssi_dbm"}, "100 for sample 0 at station 1.*--unheard 100"),
        ([[-50, 0], [0, -60], [-70, 0]], {"kind": "rssi_dbm"}, "--unheard 0"),
        ([[-50, -9999]], {"kind": "rssi_dbm"}, "--unheard -9999"),
    ],
)
def test_what_does_not_fit_is_named(values, options, message):
    with pytest.raises(InputError, match=message):
        Dataset.from_array(values, **options)


def test_powers_and_channels_exclude_each_other():
    with pytest.raises(InputError, match="in place of the stations"):
        replace(Dataset.from_array(CSI), rssi_dbm=POWERS)


def test_poses_come_as_rows_with_gaps_or_as_lists():
    for given in ([[np.nan] * 2, [1, 2], [3, 4]], Poses([2, 1], [[3, 4], [1, 2]], [np.nan] * 2)):
        poses = Poses.of(given, 3)
        assert poses.stations.tolist() == [1, 2] and np.isnan(poses.facing_deg).all()
        np.testing.assert_array_equal(poses.positions, [[1, 2, np.nan], [3, 4, np.nan]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.zeros((3, 2)), "each of the 2 stations"),
        ([[0, 0], [1, np.nan]], "station 1 lacks x or y"),
        (np.full((2, 3), np.nan), "at least one"),
        (Poses([0, 2], np.zeros((2, 3)), [0, 0]), "from 0 to 1"),
        (Poses([0, 1], np.zeros((2, 3)), [0]), r"facing_deg \(pose,\)"),
    ],
)
def test_bad_poses_are_named(given, message):
    with pytest.raises(InputError, match=message):
        Poses.of(given, 2)
