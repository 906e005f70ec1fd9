"""A fit that keeps up with its site."""

import json
import zipfile
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, InputError, SemiKhorn, Tracker
from semikhorn_dist.cli import build_app
from semikhorn_dist.data import samples_of
from tests.support import STATIONS, errors_of, powers, ranged_fit, ranged_walks, read_positions, room_fit, save_table


def changes(fitted):
    return {each["number"]: each["change"] for each in fitted.summary_["changes"]}


def semikhorn(*arguments):
    build_app()([*map(str, arguments)], standalone_mode=False)


def test_arrays_that_have_restarted_are_named_left_out_and_calibrated_anew():
    (fitted, new, truth), rng = room_fit(), np.random.default_rng(0)
    phases = np.exp(2j * np.pi * rng.random((4, 4, 1))) * [[1], [1], [-1], [-1]]
    stations = [replace(s, values=s.values[:] * own) for s, own in zip(new.stations, phases, strict=True)]
    usual = np.median(errors_of(fitted.predict(new), truth))
    one = replace(
        new,
        stations=(
            *new.stations[:2],
            replace(stations[2], values=new.stations[2].values[:] * [[1], [1], [-1], [-1]]),
            new.stations[3],
        ),
    )
    with pytest.warns(UserWarning, match="^'station 2' has restarted.*left out.*semikhorn update"):
        assert np.median(errors_of(fitted.predict(one), truth)) < 2 * usual
    later = copy(fitted).partial_fit(restarted := replace(new, stations=tuple(stations)))
    # One walker may be too few to calibrate an array as it was. That one is then learned anew.
    assert later.summary_["changed_stations"] == [0, 1, 2, 3] and [*changes(later).values()].count("restarted") >= 3
    for positions in (later.positions_, later.predict(restarted)):
        assert np.median(errors_of(positions, truth)) < 2 * usual


@pytest.mark.filterwarnings("ignore:.*unlike those")
def test_the_radii_span_the_site_once_no_station_is_as_it_was():
    fitted, new, truth = room_fit()
    flipped = (replace(s, values=s.values[:] * [[1], [1], [-1], [-1]]) for s in new.stations)
    again = np.tile(np.arange(new.samples), 10)
    new = replace(samples_of(replace(new, stations=tuple(flipped)), again), tracks=np.arange(len(again)) // new.samples)
    with pytest.warns(UserWarning, match="No station is as it was"):
        positions, radii = fitted.locate(new)
    assert radii.min() > 10 and (errors_of(positions, truth[again]) < radii).mean() > 0.9
    with pytest.warns(UserWarning, match="No station is as it was"):
        assert Tracker(fitted).locate(new)[1][new.timestamps == new.timestamps.max()].min() > 10


@pytest.mark.filterwarnings("error")
def test_update_names_each_change_keeps_the_frame_and_leaves_the_earlier_run_alone(tmp_path, capsys):
    stations = np.vstack([STATIONS, [20, 10]]) + (np.arange(9) == 6)[:, None] * [5, 3]
    stations[2] = np.nan
    (new, truth), run, out = ranged_walks(300, 1, stations), tmp_path / "run", tmp_path / "later"
    np.savez(tmp_path / "new.npz", ranges_m=new.ranges_m, timestamps=new.timestamps)
    ranged_fit().save(run)
    files = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    flags = "--truth", save_table(tmp_path / "truth.csv", range(300), truth)
    semikhorn("update", run, tmp_path / "new.npz", "--out", out, *flags)

    summary, told = json.loads((out / "summary.json").read_text()), capsys.readouterr()
    assert summary["changed_stations"] == [2, 6, 8] and summary["samples"] == 300 and not told.err
    assert "Moved or altered, and learned anew: 'station 6'." in told.out
    assert errors_of(read_positions(out / "positions.csv"), truth).mean() == summary["metrics"]["mean_error"] < 0.3
    poses = {line["number"]: (line["pose"]["x"], line["pose"]["y"]) for line in summary["stations"]}
    assert 2 not in poses and errors_of(np.array([poses[6], poses[8]]), stations[[6, 8]]).max() < 0.5
    assert files == {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}

    later, (next_day, truth) = SemiKhorn.load(out), ranged_walks(100, 2, stations)
    assert changes(later) == {2: "died", 6: "moved", 8: "new"} and len(later.positions_) == 300
    assert errors_of(later.predict(next_day), truth).mean() < 0.4
    for folder, fault in ((run / "inside", "never touched"), (out, "already holds a run")):
        with pytest.raises(InputError, match=fault):
            semikhorn("update", run, tmp_path / "new.npz", "--out", folder)


def test_named_stations_may_come_in_any_order_and_number():
    rng, names = np.random.default_rng(0), [*"abcdefgh"]
    known, truth = rng.uniform([2, 2], [38, 18], (2, 200, 2))
    old, new = (powers(each, rng) for each in (known, truth))
    fitted = SemiKhorn().fit(Dataset.of_tables({"rssi_dbm": old[:, :7]}, names[:7]), Anchors.draw(known, 0.4))
    fitted.partial_fit(Dataset.of_tables({"rssi_dbm": new[:, :0:-1]}, names[:0:-1]))
    assert [(each["name"], each["change"]) for each in fitted.summary_["changes"]] == [("a", "died"), ("h", "new")]
    assert errors_of(fitted.positions_, truth).mean() < 3


@pytest.mark.filterwarnings("ignore")
def test_a_fit_of_the_last_release_is_updated(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "released" / "estimator-v2.zip").extractall(tmp_path)
    new, expected = np.load(tmp_path / "new.npz"), np.load(tmp_path / "expected.npz")
    fitted = SemiKhorn.load(tmp_path / "estimator")
    fitted.partial_fit(Dataset.from_array(new["values"], timestamps=new["timestamps"], tracks=new["tracks"]))
    before, after = (errors_of(each, expected["truth"]).mean() for each in (expected["located"], fitted.positions_))
    assert not changes(fitted) and after < 1.5 * before


@pytest.mark.filterwarnings("ignore:The embedding")
def test_what_cannot_be_updated_is_refused_and_the_fit_stays():
    fitted, new = copy(ranged_fit()), ranged_walks(50, 1)[0]
    for data, anchors, fault in (
        (samples_of(new, np.arange(5)), None, "an update needs 20"),
        (Dataset((), ranges_m=new.ranges_m[:, :5]), None, "no names tell which are gone"),
        (new, Anchors(np.array([50]), np.zeros((1, 2))), "out of range"),
        (new, Anchors(np.array([3]), np.zeros((1, 2)), floors=np.array([1])), "has floors"),
    ):
        with pytest.raises(InputError, match=fault):
            fitted.partial_fit(data, anchors)
    assert fitted.positions_ is ranged_fit().positions_
    with pytest.raises(InputError, match="with anchors or poses"):
        SemiKhorn(restarts=1, max_iterations=20).fit(new).partial_fit(new)
