"""Ranges, times of arrival, angles and impulse responses, through the whole method."""

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, InputError, SemiKhorn, simulate
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from tests.support import STATIONS, distances, room, stroll

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CORNERS = STATIONS[[0, 2, 3, 5, 6]]
TRUTH = np.random.default_rng(0).random((200, 2)) * (40, 20)


def errors(fitted, truth):
    return np.linalg.norm(fitted.positions_ - truth[:, :2], axis=1)[~fitted.is_anchor_]


def ranges(places, offsets):
    return distances(places, CORNERS) + offsets + np.random.default_rng(1).normal(0, 0.1, (len(places), len(CORNERS)))


@pytest.mark.parametrize(("count", "poses"), [(12, CORNERS), (12, None), (0, CORNERS)])
def test_ranges_with_offsets_reach_their_noise_and_so_do_new_ones(count, poses, tmp_path):
    offsets = np.array([2.6, 2.2, 3, 2.4, 2.7])
    anchors = Anchors(np.arange(count), TRUTH[:count]) if count else None
    fitted = SemiKhorn(input="ranges_m").fit(ranges(TRUTH, offsets), anchors, poses=poses)
    found = [station["pose"] for station in fitted.summary_["stations"]]
    assert errors(fitted, TRUTH).mean() < (0.3 if poses is None else 0.17)
    assert np.mean(errors(fitted, TRUTH) <= fitted.radius90_[count:]) > 0.8
    if poses is not None:
        np.testing.assert_allclose([pose["range_offset"] for pose in found], offsets, atol=0.2)
    fitted.save(tmp_path / "run")
    new = TRUTH[:60, ::-1] * (2, 0.5)
    assert np.linalg.norm(SemiKhorn.load(tmp_path / "run").predict(ranges(new, offsets)) - new, axis=1).mean() < 0.3


def test_ranges_that_a_wall_makes_late_count_for_less_without_anchors():
    truth = stroll(500)
    detours = np.zeros((500, 5))
    detours[:, 0], detours[:, 3] = (truth[:, 0] - 15).clip(0) / 3, (22 - truth[:, 0]).clip(0) / 3
    dataset = Dataset.from_array(ranges(truth, detours), "ranges_m", timestamps=np.arange(500.0))
    assert errors(SemiKhorn().fit(dataset, poses=CORNERS), truth).mean() < 0.5


def test_new_data_needs_the_fits_kinds_of_reading_and_others_are_left_out():
    given = ranges(TRUTH[:80], 0)
    fitted = SemiKhorn().fit(Dataset((), ranges_m=given), poses=CORNERS)
    more = Dataset((), ranges_m=given, rssi_dbm=-60 - given, azimuths_deg=given)
    np.testing.assert_array_equal(fitted.predict(more), fitted.predict(Dataset((), ranges_m=given)))
    with pytest.raises(InputError, match="lacks ranges_m"):
        fitted.predict(Dataset((), rssi_dbm=-60 - given))


def test_a_wrong_pose_among_ranges_is_named():
    wrong = CORNERS + np.outer(np.arange(5) == 4, [15, 5])
    with pytest.warns(UserWarning, match="contradicts the given pose of 'station 4'"):
        fitted = SemiKhorn(input="ranges_m").fit(ranges(TRUTH, 0), poses=wrong)
    assert errors(fitted, TRUTH).mean() < 0.25


def test_times_of_arrival_need_no_time_of_sending():
    times = ranges(TRUTH, 0) / LIGHT_M_PER_S + np.random.default_rng(2).random((200, 1)) * 1e-3
    missed = errors(SemiKhorn(input="arrival_times_s").fit(times, poses=CORNERS), TRUTH)
    # Behind a corner station, all places along a hyperbola fit.
    assert np.median(missed) < 0.14 and missed.mean() < 0.3


@pytest.mark.parametrize("sign", [1, -1])
def test_azimuths_may_run_either_way(sign):
    dataset = simulate(room(users=150, reflections=0, reports="azimuths_deg", hardware={"angle_error_deg": 1}))
    poses = np.column_stack([dataset.station_positions, dataset.station_azimuths_deg - 90])
    fitted = SemiKhorn(input="azimuths_deg").fit(sign * dataset.azimuths_deg, poses=poses)
    assert errors(fitted, dataset.positions).mean() < 0.6


def test_impulse_responses_that_are_cut_at_the_first_path_take_its_range():
    mounts = [{"x": x, "y": y, "antennas": 1} for x, y in ((1, 3), (22, 1), (29, 14), (8, 19))]
    keys = {"bandwidth_mhz": 500, "tones": 128, "carrier_ghz": 6.5, "hardware": {"synchronised": False}}
    dataset = simulate(room(users=150, stations=mounts, reports=["cir", "ranges_m"], **keys))
    firsts = np.abs(dataset.cir).argmax(axis=3, keepdims=True)
    cut = np.take_along_axis(dataset.cir, (firsts + np.arange(-16, 80)) % 128, axis=3)
    reported = Dataset((), cir=cut, tap_seconds=dataset.tap_seconds, ranges_m=dataset.ranges_m)
    fitted = SemiKhorn().fit(reported, Anchors(np.arange(15), dataset.positions[:15]))
    assert errors(fitted, dataset.positions).mean() < 0.2


def test_ranges_that_are_given_as_powers_get_a_note():
    with pytest.warns(UserWarning, match="give them as ranges_m"):
        SemiKhorn(input="rssi_dbm").fit(ranges(TRUTH[:60], 0), Anchors(np.arange(30), TRUTH[:30]))
