"""Real hardware and small surveys, on a room whose stations have tones, unknown phases and unknown cables."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, InputError, SemiKhorn, Site, simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
POSES = np.array([[1, 1, 2.5, 40], [23, 2, 2.5, 150], [21, 15, 2.5, 220], [6, 15, 2.5, 290]])
CABLES_NS = np.array([0, 12, -8, 5])


@cache
def room(antennas=6, seed=0, raw=True, jitter_ns=0):
    mounts = [
        dict(zip(("x", "y", "z", "facing_deg"), pose, strict=True)) | {"antennas": antennas} for pose in POSES.tolist()
    ]
    area = [[0, 0], [24, 0], [24, 16], [0, 16]]
    site = Site.checked(
        area=area,
        stations=mounts,
        users=480,
        tracks=4,
        interval_s=0.7,
        tones=24,
        bandwidth_mhz=100,
        reflections=1,
        seed=seed,
    )
    scene, rng = simulate(site), np.random.default_rng(0)
    csi = np.stack([station.values[:] for station in scene.stations], axis=1)
    late = raw * CABLES_NS + np.random.default_rng(seed).uniform(-jitter_ns, jitter_ns, csi.shape[:2])
    csi = csi * np.exp(-2e-9j * np.pi * late[..., None, None] * scene.frequencies_hz)
    csi = csi * np.exp(2j * np.pi * raw * rng.random((4, antennas, 1)))
    known = {name: getattr(scene, name) for name in ("timestamps", "tracks", "frequencies_hz")}
    return Dataset.from_array(csi, **known), scene.positions[:, :2]


def points(truth, count=12):
    return Anchors(some := np.arange(20, len(truth), len(truth) // count), truth[some])


@cache
def fitted():
    dataset, truth = room()
    return SemiKhorn().fit(dataset, points(truth))


def assert_accurate_and_honest(chart, truth, limit):
    errors = np.linalg.norm(chart.positions_ - truth, axis=1)[~chart.is_anchor_]
    assert errors.mean() < limit
    # The forecast is not asked to tell errors apart that are both far under the limit.
    assert 1 / 2 < (chart.summary_["validation"]["expected_error"] + limit / 5) / (errors.mean() + limit / 5) < 2
    assert (errors < chart.radius90_[~chart.is_anchor_]).mean() > 0.8


def test_a_dozen_points_chart_the_room_and_reveal_poses_and_cables():
    chart = fitted()
    assert_accurate_and_honest(chart, room()[1], 0.03)
    assert chart.summary_["warnings"] == [] and not chart.unfamiliar_.any()
    assert np.median([line["pose"]["height"] for line in chart.summary_["stations"]]) == pytest.approx(2.5, abs=0.2)
    lines = chart.summary_["stations"]
    missed = np.linalg.norm([[line["pose"]["x"], line["pose"]["y"]] for line in lines] - POSES[:, :2], axis=1)
    # Each hangs 2 m from its mirror image, and the band resolves 3 m, so one may be found between the two.
    assert np.sort(missed)[-2] < 0.2 and missed.max() < 2
    for line, facing, cable, off in zip(lines, POSES[:, 3], CABLES_NS, missed, strict=True):
        assert line["pose"]["facing_deg"] == pytest.approx(facing, abs=4)
        assert line["clock"]["shared"] and line["clock"]["cable_delay_ns"] == pytest.approx(cable, abs=1 + 4 * off)


def test_one_walk_in_centimetres_charts_the_other_tracks():
    dataset, truth = room()
    walk = np.flatnonzero(dataset.tracks == dataset.tracks[0])
    with pytest.warns(UserWarning, match="The delays fit a unit of 0.01 m"):
        chart = SemiKhorn(path="sparse").fit(dataset, Anchors(walk, 100 * truth[walk]))
    assert_accurate_and_honest(chart, 100 * truth, 15)
    assert chart.summary_["validation"]["blocks"] <= 10


def test_links_with_clocks_of_their_own_are_found_to_be_so():
    dataset, truth = room(jitter_ns=50)
    chart = SemiKhorn().fit(dataset, points(truth, 30))
    assert_accurate_and_honest(chart, truth, 0.15)
    assert not any(line["clock"]["shared"] for line in chart.summary_["stations"])


def test_single_antennas_place_by_differences_of_delay():
    dataset, truth = room(antennas=1)
    dataset, anchors = replace(dataset, timestamps=None, tracks=None), Anchors.draw(truth, 0.15)
    stages = {stage["name"]: stage for stage in SemiKhorn().fit(dataset, anchors).summary_["stages"]}
    assert stages["bearings"]["held_out_error"] < 0.6 * stages["bearings"]["error_before"]


def test_poses_alone_give_positions_radii_and_a_forecast():
    dataset, truth = room(raw=False)
    chart = SemiKhorn().fit(dataset, poses=POSES)
    assert_accurate_and_honest(chart, truth, 0.15)
    assert chart.summary_["warnings"] == [] and np.median(np.abs(chart.predict(dataset) - truth)) < 0.1


def test_poses_make_do_with_one_or_two_anchors():
    dataset, truth = room(raw=False)
    for count in (1, 2):
        chart = SemiKhorn().fit(dataset, points(truth)[:count], poses=POSES)
        assert_accurate_and_honest(chart, truth, 0.15)
        assert chart.is_anchor_.sum() == count and chart.summary_["warnings"] == []
    with pytest.raises(InputError, match="poses cannot fix a map"):
        SemiKhorn().fit(dataset, points(truth)[:2], poses=np.where(np.arange(4)[:, None], np.nan, POSES))


def test_conjugated_csi_is_charted_as_well():
    dataset, truth = room()
    dataset = replace(dataset, stations=tuple(replace(s, values=s.values.conj()) for s in dataset.stations))
    chart = SemiKhorn().fit(dataset, points(truth))
    assert_accurate_and_honest(chart, truth, 0.1)
    assert np.median(np.abs(chart.predict(dataset) - truth)) < 0.1


def test_a_wrong_pose_and_a_misplaced_anchor_are_named_and_do_no_harm():
    dataset, truth = room()
    poses, anchors = POSES.astype(float), points(truth, 24)
    poses[2, 0] -= 6
    anchors.positions[5] += [3, -2]
    with pytest.warns(UserWarning, match="The signal contradicts"):
        chart = SemiKhorn().fit(dataset, anchors, poses=poses)
    assert chart.summary_["suspect_stations"] == [2] and chart.summary_["suspect_anchors"] == [anchors.samples[5]]
    assert_accurate_and_honest(chart, truth, 0.1)


def test_poses_that_cannot_fix_a_position_are_said_to_be_unused():
    with pytest.warns(UserWarning, match="poses could not be used"):
        chart = SemiKhorn(restarts=1).fit(room()[0], poses=np.where(np.arange(4)[:, None], np.nan, POSES))
    assert chart.summary_["validation"] is None


def test_new_walks_are_placed_and_swapped_stations_are_unfamiliar():
    new, truth = room(seed=1)
    positions, radii = fitted().locate(new)
    errors = np.linalg.norm(positions - truth, axis=1)
    assert np.median(errors) < 0.1 and (errors < radii).mean() > 0.85 and fitted().is_unfamiliar(new).mean() < 0.1
    swapped = replace(new, stations=new.stations[1:] + new.stations[:1])
    with pytest.warns(match="unlike those that the chart can vouch for"), pytest.warns(match="Each of 'station 0'"):
        positions, radii = fitted().locate(swapped)
    assert (np.linalg.norm(positions - truth, axis=1) < radii).mean() > 0.85


def test_new_data_needs_the_fitted_tones_but_not_their_names():
    csi = np.stack([station.values[:5] for station in room()[0].stations], axis=1)
    assert np.abs(fitted().predict(csi) - room()[1][:5]).max() < 0.5
    with pytest.raises(InputError, match="tones"):
        fitted().predict(csi[..., :12])
