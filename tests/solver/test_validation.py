"""The run must never be confidently wrong."""

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, SemiKhorn, Settings
from semikhorn_dist.data import Timeline
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.reports.advice import next_anchors
from semikhorn_dist.solver.assess.radius import Ratios
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.tracks import Tracks
from tests.support import STATIONS, mean_error, powers, small_scene

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


def held(chart, truth):
    return (np.linalg.norm(chart.positions_ - truth, axis=1) <= chart.radius90_)[~chart.is_anchor_].mean()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_repeats_of_a_place_are_hidden_together(method):
    csi, _, truth = small_scene(users=230, stations=4, snapshots=24)
    values = np.concatenate([*(csi[:30, ..., r::6] for r in range(6)), csi[30:, ..., ::6]])
    truth = np.concatenate([np.tile(truth[:30], (6, 1)), truth[30:]])
    anchors = Anchors(np.arange(180), truth[:180])
    chart = SemiKhorn(method=method, restarts=1).fit(values, anchors)
    error, validation = mean_error(chart.positions_, truth, anchors), chart.summary_["validation"]
    assert validation["blocks"] <= 30 and 0.5 < validation["expected_error"] / error < 2 and held(chart, truth) > 0.75
    assert method == "paper" or error < 0.5


def test_paths_carry_a_survey_of_one_corner_over_the_whole_site():
    csi, _, truth = small_scene(users=400, stations=4)
    corner = np.argsort(truth.sum(axis=1))[:50]
    chart = SemiKhorn().fit(csi, Anchors(corner, truth[corner]))
    assert np.linalg.norm(chart.positions_ - truth, axis=1).mean() < 0.6 and held(chart, truth) > 0.8


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_without_paths_a_corner_gives_wide_radii_a_warning_and_advice_elsewhere(method):
    csi, _, truth = small_scene(users=400, stations=6, antennas=1, snapshots=1, snr_db=40)
    corner = np.argsort(truth.sum(axis=1))[:50]
    chart = chart_locally(Dataset.from_array(csi), Anchors(corner, truth[corner]), Settings(method=method, restarts=1))
    errors = np.linalg.norm(chart.positions - truth, axis=1)
    assert (errors <= chart.radius90)[~chart.is_anchor].mean() > 0.75
    assert "beyond what the survey can vouch for" in " ".join(chart.notes["warnings"])
    assert truth[next_anchors(chart)[0]].sum() > truth[corner].sum(axis=1).max() + 30


def test_noise_is_said_to_be_no_better_than_guessing():
    _, anchors, truth = small_scene()
    chart = SemiKhorn(input="rssi_dbm").fit(np.random.default_rng(0).normal(-70, 5, (240, 6)), anchors)
    assert "hardly better than by guessing" in " ".join(chart.summary_["warnings"]) and held(chart, truth) > 0.8


@pytest.mark.parametrize(
    "typo", [lambda p: 100 * p, lambda p: -p, lambda p: p - (5e5, 5e6)], ids=["point", "sign", "zero"]
)
def test_a_mistyped_anchor_is_named_and_placed_like_any_other_sample(typo):
    csi, anchors, truth = small_scene(stations=4)
    wrong = np.linalg.norm(anchors.positions, axis=1).argmax()
    anchors.positions[wrong] = typo(anchors.positions[wrong])
    chart, sample = SemiKhorn().fit(csi, anchors), anchors.samples[wrong]
    assert chart.summary_["suspect_anchors"] == [sample] and not chart.is_anchor_[sample]
    assert np.linalg.norm(chart.positions_ - truth, axis=1).max() < 3


def test_new_samples_from_elsewhere_or_with_swapped_parts_are_unfamiliar():
    csi, _, truth = small_scene(users=700, stations=5, antennas=16, snapshots=8)
    west, east = np.flatnonzero(truth[:, 0] < 0), np.flatnonzero(truth[:, 0] > 30)
    fit, new = west[:250], west[250:]
    chart = SemiKhorn().fit(csi[fit], Anchors(np.arange(40), truth[fit[:40]]))
    assert chart.summary_["warnings"] == [] and chart.is_unfamiliar(csi[new]).mean() < 0.03
    for values, at in ((csi[east], truth[east]), (1j * csi[new].conj(), truth[new])):
        with pytest.warns(UserWarning, match="unlike"):
            positions, radii = chart.locate(values)
        assert (np.linalg.norm(positions - at, axis=1) < radii).mean() > 0.8
    positions, radii = chart.locate(csi[new][..., :1])
    assert (np.linalg.norm(positions - truth[new], axis=1) < radii).mean() > 0.7


def test_timestamps_that_mean_nothing_change_nothing():
    csi, anchors, _ = small_scene()
    timed = SemiKhorn().fit(Dataset.from_array(csi, timestamps=np.arange(240.0)), anchors)
    np.testing.assert_array_equal(timed.positions_, SemiKhorn().fit_predict(csi, anchors))
    assert "timestamps were not used" in " ".join(timed.summary_["warnings"])


def test_a_track_is_followed_through_disorder_a_gap_a_pause_repeats_and_outliers():
    rng = np.random.default_rng(0)
    seconds = np.r_[np.arange(200.0), 199, 199, np.arange(900, 1100)]
    angle = np.where(seconds < 500, np.minimum(seconds, 150), seconds) / 40
    truth = np.column_stack([np.cos(angle), np.sin(angle)])
    seen = truth + rng.normal(scale=0.03, size=truth.shape)
    seen[::37] += 1
    order = rng.permutation(len(seconds))
    tracks = Tracks.of(Timeline(seconds[order] + rng.normal(scale=0.1, size=len(order)), 0 * order), truth[order])
    found, _ = follow_tracks(tracks, Belief.around(seen[order], 0.03))
    errors = np.linalg.norm(found.positions - truth[order], axis=1)
    assert len(np.unique(tracks.runs)) == 2 and errors.mean() < 0.02 and np.quantile(errors, 0.99) < 0.1


def test_radii_hold_nine_in_ten_where_anchors_tested_them_and_stay_usual_elsewhere():
    rng = np.random.default_rng(0)
    expected = np.repeat([1e-3, 0.03], 2000)
    errors = expected * np.repeat([0.3, 5], 2000) * rng.rayleigh(size=4000)
    ratios = Ratios.of(expected[::2], errors[::2], 2000, 2.7)
    np.testing.assert_allclose((errors < ratios.radius90(expected))[1::2].reshape(2, -1).mean(axis=1), 0.9, atol=0.03)
    assert ratios.forecast(expected) == pytest.approx(errors.mean(), rel=0.05)
    assert ratios.radius90(np.array([20.0])) == pytest.approx(
        Ratios.of(*np.empty((2, 0)), 0, 2.7).radius90(np.array([20.0])), rel=0.01
    )


def test_powers_from_a_weaker_device_are_placed_among_repeated_anchors():
    rng = np.random.default_rng(0)
    stations, places, new = rng.uniform(0, 100, (40, 2)), rng.uniform(0, 100, (150, 2)), rng.uniform(10, 90, (100, 2))
    truth, gains = np.vstack([np.repeat(places, 8, axis=0), new]), np.repeat([0, -6], [1200, 100])[:, None]
    rssi = gains - 35 * np.log10(3 + np.linalg.norm(truth[:, None] - stations, axis=2)) + rng.normal(0, 3, (1300, 40))
    rssi[rssi < -52] = np.nan
    chart = SemiKhorn(input="rssi_dbm").fit(rssi, Anchors(np.arange(1200), truth[:1200]))
    errors = np.linalg.norm(chart.positions_ - truth, axis=1)[1200:]
    filled = np.nan_to_num(rssi, nan=-55)
    nearest = truth[np.linalg.norm(filled[1200:, None] - filled[:1200], axis=2).argmin(axis=1)]
    assert np.nanmean(errors) < 0.9 * np.linalg.norm(nearest - new, axis=1).mean()
    assert 0.5 < chart.summary_["validation"]["expected_error"] / np.nanmean(errors) < 2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_anchors_counted_from_one_and_a_station_in_another_order_are_named():
    csi, anchors, _ = small_scene(0.1, users=300, stations=4)
    counted = SemiKhorn().fit(csi, Anchors(anchors.samples[:-1] + 1, anchors.positions[:-1]))
    assert "counted from 1" in counted.summary_["warnings"][0] and "subtract 1" in counted.summary_["warnings"][0]
    csi[:, 2] = np.roll(csi[:, 2], 1, axis=0)
    assert "What 'station 2' heard has nothing to do" in " ".join(SemiKhorn().fit(csi, anchors).summary_["warnings"])


def test_three_anchors_alone_test_nothing_and_the_radii_say_so():
    truth = (rng := np.random.default_rng(0)).random((400, 2)) * (40, 20)
    heard, anchors = powers(truth, rng), Anchors(np.arange(3), truth[:3])
    alone, posed = (SemiKhorn(input="rssi_dbm").fit(heard, anchors, poses=poses) for poses in (None, STATIONS))
    assert "leave none to test" in " ".join(alone.summary_["warnings"]) and held(alone, truth) > 0.9
    assert posed.summary_["warnings"] == [] and np.median(posed.radius90_) < 5
