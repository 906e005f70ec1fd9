"""Slips in the survey are named, and what is merely unusual is not held against the user."""

import numpy as np
import pytest

from semikhorn_dist import Anchors, SemiKhorn
from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.sampling import representatives
from semikhorn_dist.solver import solve
from semikhorn_dist.solver.assess.suspects import anchor_weights
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.tracks import Tracks
from tests.solver.test_validation import held
from tests.support import mean_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


def hall_of_powers(samples=400, seed=1):
    rng = np.random.default_rng(seed)
    stations, truth = np.mgrid[2:40:12, 2:20:16].reshape(2, -1).T, rng.random((samples, 2)) * (40, 20)
    return -40 - 25 * np.log10(np.hypot(np.linalg.norm(truth[:, None] - stations, axis=2), 2)), truth, rng


def fit_powers(clean, anchors, rng, **options):
    return SemiKhorn(input="rssi_dbm", **options).fit(clean + rng.normal(0, 2, clean.shape), anchors)


@pytest.mark.parametrize("rows", [[0, 4, 8, 12, -1], [*range(8), -2, -1], range(8)], ids=["one", "two", "none"])
def test_sound_anchors_far_from_a_corners_are_kept_and_the_radii_hold(rows):
    clean, truth, rng = hall_of_powers()
    surveyed = np.argsort(np.linalg.norm(truth, axis=1))[list(rows)]
    chart = fit_powers(clean, Anchors(surveyed, truth[surveyed]), rng)
    assert chart.summary_["suspect_anchors"] == [] and held(chart, truth) > 0.82


def test_a_quarter_of_the_anchors_wrong_are_mostly_named_and_do_little_harm():
    clean, truth, _ = hall_of_powers()
    sound, given = (
        Anchors(np.arange(15, 60), truth[15:60]),
        Anchors(np.arange(60), truth[[*range(100, 115), *range(15, 60)]]),
    )
    best, chart = (fit_powers(clean, anchors, np.random.default_rng(0)) for anchors in (sound, given))
    suspects = np.array(chart.summary_["suspect_anchors"])
    assert (suspects < 15).sum() >= 10 and (suspects >= 15).sum() <= 1
    assert mean_error(chart.positions_, truth, given) < 1.3 * mean_error(best.positions_, truth, given)


def test_an_anchor_that_is_accused_while_in_and_cleared_while_out_stays_in(monkeypatch):
    clean, truth, rng = hall_of_powers(100)
    monkeypatch.setattr(solve, "_sound", lambda _, trusted, *__: np.arange(20) != (3 if trusted.all() else -1))
    assert fit_powers(clean, Anchors(np.arange(20), truth[:20]), rng).summary_["suspect_anchors"] == []


def test_an_anchor_whose_chart_is_undecided_between_its_place_and_another_is_kept():
    rng = np.random.default_rng(0)
    surveyed = rng.uniform(-1, 1, (200, 2))
    points = surveyed[:, None] + rng.normal(0, 0.01, (200, 2, 2))
    points[:4, 0] += 0.5
    belief = Belief(points, np.tile([0.6, 0.4], (200, 1)), isotropic(np.full((200, 2), 0.01)))
    assert anchor_weights(surveyed, belief, belief).min() > 0.25
    assert anchor_weights(surveyed, belief.heaviest(), belief.heaviest())[:4].max() < 0.25


@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_ten_packets_at_each_anchor_are_no_worse_than_one(path):
    clean, truth, rng = hall_of_powers()
    rows = np.concatenate([np.arange(400), np.tile(np.arange(40), 9)])
    heard, surveyed = clean[rows] + rng.normal(0, 2, (760, 8)), np.flatnonzero(rows < 40)
    one = SemiKhorn(input="rssi_dbm", path=path).fit(heard[:400], Anchors(np.arange(40), truth[:40]))
    ten = SemiKhorn(input="rssi_dbm", path=path).fit(heard, Anchors(surveyed, truth[rows[surveyed]]))
    before, after = (np.linalg.norm(chart.positions_[40:400] - truth[40:], axis=1).mean() for chart in (one, ten))
    assert after < 1.05 * before and (ten.positions_[400:] == truth[rows[400:]]).all()
    assert np.linalg.norm(ten.predict(clean) - truth, axis=1).mean() < after


def test_repeats_are_those_of_one_visit():
    anchors = Anchors(np.array([0, 1, 3, 4, 5]), np.zeros((5, 2)))
    timeline = Timeline(np.array([1, 0, 2, 3, np.nan, np.nan]), np.zeros(6, int))
    assert representatives(anchors, 6, None).tolist() == [0, 0, 2, 0, 0, 0]
    assert representatives(anchors, 6, timeline).tolist() == [1, 1, 2, 3, 4, 4]


def test_a_long_pause_keeps_the_timestamps_and_counts_as_one_step():
    along = np.r_[:75, np.full(400, 75), 75:150] / 20
    rows = np.column_stack([np.cos(along), np.sin(along), along]) + np.random.default_rng(0).normal(0, 0.02, (550, 3))
    tracks = Tracks.of(Timeline(np.arange(550.0), np.zeros(550, int)), rows)
    assert tracks.linked.all() and not tracks.still[np.r_[:70, 480:549]].any() and tracks.strides[75:475].sum() < 100


def test_a_signal_that_contradicts_most_anchors_accuses_none():
    surveyed = np.random.default_rng(0).normal(size=(100, 2))
    few, most = (Belief.around(surveyed + 2 * (np.arange(100)[:, None] < wrong), 0.01) for wrong in (10, 60))
    assert (anchor_weights(surveyed, few, few) < 0.25).tolist() == [True] * 10 + [False] * 90
    assert (anchor_weights(surveyed, most, most) == 1).all()


def test_an_anchor_that_is_missed_by_a_hundred_sites_is_accused_however_heavy_the_tails():
    rng = np.random.default_rng(0)
    surveyed = rng.uniform(-1, 1, (112, 2))
    belief = Belief.around(surveyed + 0.01 * rng.standard_t(0.7, (112, 2)).clip(-100, 100), 0.01)
    surveyed[0] = 80, 80
    assert anchor_weights(surveyed, belief, belief)[0] < 0.05
