"""Positions from earlier samples alone."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Anchors, InputError, SemiKhorn, Tracker
from semikhorn_dist.cli import build_app
from semikhorn_dist.data import samples_of
from semikhorn_dist.library import model
from tests.support import STATIONS, building, errors_of, ranged_fit, ranged_walks, read_positions, room_fit


def test_tracking_beats_single_fixes_nears_the_smoother_and_its_radii_hold():
    new, truth = ranged_walks(600, 1, devices=3)
    positions, radii = Tracker(ranged_fit()).locate(new)
    alone, smoothed = (
        errors_of(ranged_fit().predict(each), truth).mean() for each in (replace(new, timestamps=None), new)
    )
    assert errors_of(positions, truth).mean() < min(0.95 * alone, 1.8 * smoothed)
    assert 0.82 < (errors_of(positions, truth) <= radii).mean() < 0.98


def test_a_position_rests_on_no_later_sample_and_on_no_other_device_however_they_come():
    new, _ = ranged_walks(90, 1, devices=3)
    whole, tracker = Tracker(ranged_fit()).locate(new)[0], Tracker(ranged_fit())
    parts = [tracker.locate(samples_of(new, rows))[0] for rows in np.split(np.arange(90), [1, 2, 40])]
    np.testing.assert_allclose(np.vstack(parts), whole, atol=1e-3)
    for rows in (np.arange(0, 90, 3), np.random.default_rng(0).permutation(90)):
        np.testing.assert_allclose(Tracker(ranged_fit()).locate(samples_of(new, rows))[0], whole[rows], atol=1e-3)


def test_locate_searches_along_the_tracks_in_whatever_order_and_portions_the_samples_come(monkeypatch):
    fitted, new, truth = room_fit()
    new = replace(new, tracks=np.arange(new.samples) // 40)
    whole, rows = fitted.predict(new), np.random.default_rng(0).permutation(new.samples)
    assert errors_of(whole, truth).mean() < 1.1 * errors_of(Tracker(fitted).locate(new)[0], truth).mean()
    monkeypatch.setattr(model, "_PORTION_BYTES", 200_000)
    np.testing.assert_allclose(fitted.predict(samples_of(new, rows)), whole[rows], atol=0.01)
    # Times that make no tracks guide no search.
    shuffled, untimed = (replace(new, timestamps=times, tracks=None) for times in (new.timestamps[rows], None))
    np.testing.assert_array_equal(fitted.predict(shuffled), fitted.predict(untimed))


@pytest.mark.parametrize("clock", [lambda t: 1e3 * t, lambda t: t // 3 * 3], ids=["milliseconds", "rounded"])
def test_locate_bears_times_in_another_unit_and_rounded_ones(clock):
    fitted, new, truth = room_fit()
    usual, errors = (errors_of(fitted.predict(replace(new, timestamps=f(new.timestamps))), truth) for f in (abs, clock))
    assert errors.mean() < 1.5 * usual.mean()


def test_a_device_that_turns_up_elsewhere_is_found_again():
    (first, _), (second, truth) = ranged_walks(30, 1), ranged_walks(30, 2)
    tracker = Tracker(ranged_fit())
    tracker.locate(first)
    positions, radii = tracker.locate(second, second.timestamps + 30)
    assert errors_of(positions, truth)[0] < radii[0] and errors_of(positions, truth)[1:].max() < 1.5


def test_a_walker_is_followed_to_another_floor():
    (old, truth, floors), new = building("rssi_dbm"), building("rssi_dbm", 1)[0]
    tracker = Tracker(SemiKhorn().fit(old, Anchors(some := np.arange(0, 400, 5), truth[some], floors=floors[some])))
    tracker.locate(new)
    assert (tracker.floors_ == floors).mean() > 0.98


def test_a_station_that_has_moved_is_named_once_and_left_out_from_then_on():
    new, truth = ranged_walks(1500, 1, STATIONS + (np.arange(8) == 6)[:, None] * [5, 3], 3)
    tracker = Tracker(ranged_fit())
    with pytest.warns(UserWarning, match="^'station 6' no longer fits.*semikhorn update") as told:
        errors = errors_of(tracker.locate(new)[0], truth)
        tracker.locate(new)
    assert len(told) == 1 and errors[-500:].mean() < 0.5


def test_a_station_that_was_blocked_counts_again_once_it_fits():
    new, _ = ranged_walks(2400, 1, devices=12)
    new.ranges_m[:600, 6] += 6
    tracker = Tracker(ranged_fit())
    with pytest.warns(UserWarning, match="^'station 6' no longer fits"):
        for rows in np.split(np.arange(2400), 12):
            tracker.locate(samples_of(new, rows))
    assert not tracker._causal._lookout.changes


def test_tracking_needs_times():
    with pytest.raises(InputError, match="needs each sample's time"):
        Tracker(ranged_fit()).locate(replace(ranged_walks(5)[0], timestamps=None))


def test_locate_causal_gives_the_trackers_positions(tmp_path):
    new, _ = ranged_walks(40, 1, devices=2)
    np.savez(tmp_path / "new.npz", ranges_m=new.ranges_m, timestamps=new.timestamps, tracks=new.tracks)
    ranged_fit().save(tmp_path / "run")
    arguments = ["locate", tmp_path / "run", tmp_path / "new.npz", "--causal", "--out", tmp_path / "new.csv"]
    build_app()([*map(str, arguments)], standalone_mode=False)
    np.testing.assert_array_equal(read_positions(tmp_path / "new.csv"), Tracker(ranged_fit()).locate(new)[0])


def test_a_range_that_is_stuck_counts_as_not_heard():
    new, truth = ranged_walks(120, 1)
    stuck, left_out = new.ranges_m.copy(), new.ranges_m.copy()
    stuck[40:, :4], left_out[40:, :4] = stuck[39, :4], np.nan
    found, wanted = (
        errors_of(Tracker(ranged_fit()).locate(replace(new, stations=(), ranges_m=each))[0], truth)[40:].mean()
        for each in (stuck, left_out)
    )
    assert found == pytest.approx(wanted, rel=0.01)
