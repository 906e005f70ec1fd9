import numpy as np
import pytest

from semikhorn_dist import Dataset, InputError, match_stations, open_dataset
from tests.io.channels import stacked


def recording(times, tracks=None):
    """Each packet's CSI is its number, from 1."""
    return Dataset.from_array(np.arange(1.0, len(times) + 1).reshape(-1, 1, 1, 1), timestamps=times, tracks=tracks)


def test_packets_within_the_tolerance_are_one_sample_and_the_rest_are_unheard(caplog):
    joined = match_stations([recording([3, 1.004, 2, np.nan]), recording([1, 2.02, 3.009, 4])], 0.01)
    assert stacked(joined)[..., 0, 0].tolist() == [[2, 1], [3, 0], [0, 2], [1, 3], [0, 4]]
    assert joined.timestamps.tolist() == [1, 2, 2.02, 3, 4]
    assert caplog.messages == ["1 packets have no time, and are left out."]


def test_devices_that_send_at_once_stay_apart():
    joined = match_stations([recording([1, 1.001], ["b", "a"]), recording([1.002, 5], ["b", "c"])], 0.01)
    assert stacked(joined)[..., 0, 0].tolist() == [[1, 1], [2, 0], [0, 2]]
    assert joined.tracks.tolist() == ["b", "a", "c"]


def test_tables_of_powers_are_matched_in_the_order_of_their_names(tmp_path):
    (tmp_path / "ap10.csv").write_text("timestamp,rssi,x,y\n1.001,-50,1,2\n2,-51,3,4\n")
    (tmp_path / "ap9.csv").write_text("timestamp,rssi,x,y\n1,-40,,\n")
    joined = open_dataset(tmp_path / "ap*.csv", rssi="rssi", positions=["x", "y"], match_ms=5)
    np.testing.assert_array_equal(joined.rssi_dbm, [[-40, -50], [np.nan, -51]])
    assert [station.name for station in joined.stations] == ["ap9", "ap10"]
    assert joined.positions.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="but 1 match"):
        open_dataset(tmp_path / "ap9.csv", rssi="rssi", match_ms=5)


@pytest.mark.parametrize(("jitter_s", "offset_s"), [(0, 0.04), (0.002, -1234.567), (0.5, 1.7e9)])
def test_a_clock_that_is_off_is_set_by_the_rhythm_of_the_packets(caplog, jitter_s, offset_s):
    rng = np.random.default_rng(0)
    sent = np.sort(0.1 * np.arange(600) + rng.normal(0, jitter_s, 600))
    first, second = rng.random((2, 600)) < 0.9
    second[: 50 * bool(jitter_s)] = False
    late = sent[second] + offset_s + rng.normal(0, 1e-4, second.sum())
    joined = match_stations([recording(sent[first]), recording(late)], 0.005)
    assert f"{abs(offset_s):.3f} s {'ahead of' if offset_s > 0 else 'behind'}" in caplog.text
    assert np.abs(joined.timestamps[:, None] - sent).min(axis=1).max() < 0.001
    assert stacked(joined).all(axis=(1, 2, 3)).sum() > 0.95 * (first & second).sum()


def test_clocks_and_tolerances_that_cannot_work_are_named(caplog):
    times = np.arange(20.0)
    with pytest.raises(InputError, match="within 10 ms of each other"):
        match_stations([recording(times), recording(times + 100)], 0.01)
    with pytest.raises(InputError, match="station 1 has no timestamps"):
        match_stations([recording(times), Dataset.from_array(np.ones((3, 1, 1, 1)))], 0.01)
    match_stations([recording(times), recording(times), recording(times + 100)], 1.5)
    assert "0% of the packets of station 2 match" in caplog.text and "within the tolerance of 1500 ms" in caplog.text
