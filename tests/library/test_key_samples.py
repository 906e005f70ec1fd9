"""A long recording is charted from key samples, and the others are placed on their map."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, SemiKhorn, Settings, simulate
from semikhorn_dist.data import Timeline, samples_of
from semikhorn_dist.jobs import plan
from semikhorn_dist.jobs.effort import effort
from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.numerics.sharing import Spent
from tests.support import building, errors_of, room, small_scene


def job_of(samples, side_m, **fields):
    anchors = Anchors(np.arange(4), side_m * np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]))
    stations = tuple(StationShape(b, str(b), 4, snapshots=32) for b in range(12))
    return replace(Job(samples, stations, anchors, Settings()), **fields)


def test_their_number_follows_the_ground_and_not_the_length_of_the_recording():
    count = job_of(100_000, 60).keyed.samples
    assert job_of(1_000_000, 60).keyed.samples == count == pytest.approx(job_of(100_000, 85).keyed.samples / 2, 0.01)
    assert job_of(100_000, 6000, unit_m=0.01).keyed.samples == count
    for job in (job_of(20_000, 60), job_of(100_000, 60, settings=Settings(method="paper"))):
        assert job.keyed is job


@pytest.mark.parametrize(("interval", "step"), [(0.01, 0.5), (2.0, 2.0)])
def test_most_follow_each_other_at_a_walkers_pace_on_several_tracks_at_once_and_pass_the_anchors(interval, step):
    tracks, ticks = np.divmod(np.arange(400_000), 100_000)
    job = job_of(400_000, 30, timeline=Timeline(interval * ticks, tracks))
    keys = job.keyed.timeline
    assert 2900 < len(keys.seconds) < 3100 and np.isclose(np.diff(keys.seconds), step).mean() > 0.7
    assert (keys.seconds[keys.tracks == 0] < 60 * step).sum() > 55
    assert np.isin(keys.seconds[keys.tracks == 1], keys.seconds[keys.tracks == 2]).mean() > 0.7
    assert np.diff(np.sort(keys.seconds)).max() < interval * 1000
    released = replace(job, version=3).keyed.rows
    assert (len(released), released.sum()) == (2994, 598943229)


def test_a_job_that_was_stored_with_all_its_samples_keeps_them():
    stored = job_of(100_000, 60, timeline=Timeline(np.arange(1e5), np.zeros(100_000, int))).to_json()
    assert Job.from_json(stored).keyed.samples < 6000
    del stored["charts_all"]
    assert Job.from_json(stored).keyed.samples == 100_000


def test_csi_is_placed_as_well_as_the_key_samples_and_the_fit_is_saved_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_SHARD_ROWS", 500)
    dataset = simulate(room(users=1300, tracks=4, tones=32))
    truth, values = dataset.positions[:, :2], np.stack([station.values[:] for station in dataset.stations], axis=1)
    values[777] = 0
    dataset = replace(dataset, stations=Dataset.from_array(values).stations)
    anchors = Anchors.draw(truth, 0.03)
    anchors.positions[-1] += 9
    with pytest.warns(UserWarning) as said:
        fitted = SemiKhorn(key_samples=400).fit(dataset, anchors)
    unheard, suspect = (str(each.message) for each in said)
    assert "No station heard 1 of" in unheard and f": {anchors.samples[-1]}." in suspect
    assert (
        fitted.summary_["suspect_anchors"] == [anchors.samples[-1]] and fitted.summary_["chosen"]["key_samples"] < 450
    )
    assert np.flatnonzero(fitted.is_anchor_).tolist() == anchors.samples[:-1].tolist()
    errors = np.delete(errors_of(fitted.positions_, truth), 777)
    assert np.isnan(fitted.positions_[777]).all() and errors.mean() < 0.1
    assert np.mean(errors <= np.delete(fitted.radius90_, 777)) > 0.82
    fitted.save(tmp_path)
    loaded = SemiKhorn.load(tmp_path)
    np.testing.assert_array_equal(loaded.positions_, fitted.positions_)
    assert errors_of(loaded.predict(samples_of(dataset, np.arange(60))), truth[:60]).mean() < 0.2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("tones", [True, False])
def test_a_station_that_heard_no_key_sample_and_a_shard_that_nobody_heard_do_no_harm(monkeypatch, tones):
    monkeypatch.setattr(plan, "_SHARD_ROWS", 100)
    csi, anchors, truth = small_scene(0.05, users=700, stations=4)
    csi[100:200], anchors = 0, anchors[anchors.samples // 100 != 1]
    csi[Job(700, (), anchors, Settings(key_samples=200)).keyed.rows, 3] = 0
    dataset = Dataset.from_array(csi, frequencies_hz=1e6 * np.arange(4) if tones else None)
    fitted = SemiKhorn(key_samples=200).fit(dataset, anchors)
    errors = errors_of(fitted.positions_, truth)
    assert np.flatnonzero(np.isnan(errors)).tolist() == [*range(100, 200)] and np.nanmedian(errors) < 2


def test_each_sample_gets_its_floor():
    (dataset, truth, floors), some = building("ranges_m"), np.arange(0, 400, 9)
    fitted = SemiKhorn(key_samples=150).fit(dataset, Anchors(some, truth[some], floors=floors[some]))
    assert fitted.summary_["chosen"]["key_samples"] < 200 and (fitted.floors_ == floors).mean() > 0.97
    assert sum(floor["samples"] for floor in fitted.summary_["floors"]) == 400
    assert errors_of(fitted.positions_, truth).mean() < 0.5


def test_the_longest_chain_has_each_rounds_busiest_worker():
    rounds = plan.plan(job_of(40_960, 60))
    costs = {"solve": Spent(4), "observe": Spent(1), "place": Spent(2)}
    spent = effort(rounds, {task.key: costs.get(task.step, Spent()) for each in rounds for task in each})
    assert (spent["total"], spent["longest_chain"]) == (4 + 12 * 10 + 2 * 10, 10 + 2)
    assert spent["projected"] == {"4": 124 / 4 + 20 / 4, "16": 12, "64": 12}
    folds = [Spent(3), Spent(2), Spent(3)]
    spent = effort(rounds, {rounds[-3][0].key: Spent(1, [[Spent(4, [folds]), Spent(5)]])})
    assert (spent["total"], spent["longest_chain"]) == (1 + 4 + 8 + 5, 1 + 4 + 3)
