"""The plain smoother, on a device that circles and climbs while the stations read in turn."""

from dataclasses import replace

import numpy as np
import pytest

import semikhorn_dist as sk
from semikhorn_dist.data import samples_of
from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.library.local import chart_job

POSES = np.array([[0, 0, 0], [20, 0, 5], [20, 16, 0], [0, 16, 5], [10, -2, 3], [9, 18, 1.0]])
SECONDS = 0.5 * np.arange(160)
LAGS_S = np.tile(np.linspace(-0.2, 0.2, len(POSES)), (len(SECONDS), 1))


def place(seconds, east=0.0):
    return np.stack([east + 10 + 6 * np.cos(seconds / 3), 8 + 6 * np.sin(seconds / 3), 2 + np.sin(seconds / 9)], -1)


def lengths(lags=0.0, east=0.0):
    found = np.linalg.norm(place(SECONDS[:, None] + lags, east) - POSES, axis=-1)
    return found + np.random.default_rng(0).normal(0, 0.03, found.shape)


def fitted(poses=POSES, **tables):
    return sk.SemiKhorn(method="smoother").fit(sk.Dataset((), **{"timestamps": SECONDS} | tables), poses=poses)


def error(positions, east=0.0):
    return np.linalg.norm(positions - place(SECONDS, east)[:, :2], axis=1).mean()


def test_each_range_counts_at_its_own_time():
    ranges = lengths(LAGS_S)
    assert error(fitted(ranges_m=ranges, lags_s=LAGS_S).positions_) < 0.05 < error(fitted(ranges_m=ranges).positions_)


def test_the_offset_and_the_scale_are_learned_among_outliers_and_kept_for_new_samples():
    ranges = 1.06 * lengths() + 0.8 + 8 * (np.random.default_rng(1).random(LAGS_S.shape) < 0.05)
    fit, some = fitted(ranges_m=ranges), np.arange(40, 46)
    assert error(fit.positions_) < 0.08
    new = samples_of(sk.Dataset((), ranges_m=ranges, timestamps=SECONDS), some)
    np.testing.assert_allclose(fit.predict(new), place(SECONDS[some])[:, :2], atol=0.15)


def test_differences_count_against_changing_references_and_a_station_may_lack_its_pose():
    references = (np.arange(6) + 1 + np.arange(len(SECONDS))[:, None] % 5) % 6
    differences = lengths(LAGS_S) - np.linalg.norm(place(SECONDS[:, None] + LAGS_S) - POSES[references], axis=-1)
    poses = np.where(np.arange(6)[:, None] == 1, np.nan, POSES)
    assert error(fitted(poses, range_differences_m=differences, references=references, lags_s=LAGS_S).positions_) < 0.06


def test_times_of_arrival_need_no_time_of_sending():
    rng = np.random.default_rng(2)
    arrivals = lengths() / LIGHT_M_PER_S + rng.uniform(0, 1e-6, (len(SECONDS), 1))
    arrivals[rng.random(arrivals.shape) < 0.15] = np.nan
    assert error(fitted(arrival_times_s=arrivals).positions_) < 0.06


def test_devices_keep_their_own_tracks_even_far_outside_the_stations():
    ranges, tracks = np.vstack([lengths(), lengths(east=50)]), np.repeat([0, 1], len(SECONDS))
    near, far = np.split(fitted(ranges_m=ranges, timestamps=np.tile(SECONDS, 2), tracks=tracks).positions_, 2)
    assert error(near) < 0.05 and error(far, east=50) < 0.3


def test_a_long_pause_and_a_sample_without_a_time_change_little():
    seconds = 1.7e9 + SECONDS + 1e6 * (SECONDS > 40)
    seconds[7] = np.nan
    found = fitted(ranges_m=lengths(), timestamps=seconds).positions_
    assert error(found) < 0.05 and np.linalg.norm(found[7] - place(SECONDS[7])[:2]) < 0.15


@pytest.mark.parametrize(
    ("changes", "poses", "lack"),
    [
        ({"timestamps": None}, POSES, "times"),
        ({}, None, "poses"),
        ({}, np.where(np.arange(6)[:, None] < 2, POSES, np.nan), "3 stations .* There are 2"),
        ({"ranges_m": None, "rssi_dbm": -40 - lengths()}, POSES, "ranges.* There are 0"),
    ],
)
def test_it_says_what_the_data_lacks(changes, poses, lack):
    dataset = replace(sk.Dataset((), ranges_m=lengths(), timestamps=SECONDS), **changes)
    given = None if poses is None else sk.Poses.of(poses, len(POSES))
    with pytest.raises(Inapplicable, match=lack):
        chart_job(dataset, Job.of(dataset, sk.Anchors.none(), sk.Settings(method="smoother"), given))
