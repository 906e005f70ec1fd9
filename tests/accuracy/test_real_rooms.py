"""What the map learns beside the sources: heights, the clocks' drift and an undeclared spacing; and slow features."""

from dataclasses import replace

import numpy as np
import pytest

import semikhorn_dist as sk
from semikhorn_dist.data import Timeline
from semikhorn_dist.numerics.distances import pairwise
from semikhorn_dist.numerics.neighbours import nearest_others
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.solver.estimate.drift import Lateness, drift, jitters
from semikhorn_dist.solver.estimate.heights import height_evidence
from semikhorn_dist.solver.estimate.localising import explained
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.devices import Devices
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.start.slow_features import slow_graph
from tests.solver.scenes import exact_world

ROOM = sk.Site.checked(
    area=[[0, 0], [24, 0], [24, 16], [0, 16]],
    stations=[{"x": x, "y": y, "z": 3, "antennas": "8"} for x, y in [(1, 5), (15, 1), (23, 11), (9, 15)]],
    reflections=1,
    users=480,
    tracks=6,
    interval_s=0.8,
    hardware={"phase_error_deg": 180, "cable_error_ns": 10},
)


def fitted(site, surveyed, declared=True):
    dataset = sk.simulate(site)
    stations = (
        replace(s, values=s.values[:], antenna_positions_m=s.antenna_positions_m if declared else None)
        for s in dataset.stations
    )
    truth, dataset = dataset.positions, replace(dataset, stations=tuple(stations))
    anchors = sk.Anchors(surveyed, truth[surveyed, :2], z=truth[surveyed, 2] if truth.shape[1] > 2 else None)
    chart = sk.SemiKhorn().fit(dataset, anchors)
    return chart, np.linalg.norm(chart.positions_ - truth[:, :2], axis=1)[~chart.is_anchor_], truth


def test_the_evidence_of_many_samples_leads_to_their_devices_height():
    numbers = np.arange(600) % 2
    known, _, paths, positions = exact_world(600, (0, 0, 0), heights=np.array([0, -0.15])[numbers])
    devices, heights = Devices(numbers, np.array([0, np.nan]), 1.0, 0.1, None), np.zeros(600)
    for _ in range(6):
        keys = explained(known, paths.at_heights(heights), Belief.around(positions, 0.03))
        heights = devices.heights(keys.samples, height_evidence(known, keys))
    np.testing.assert_allclose(heights[:2], [0, -0.15], atol=0.02)


def test_a_drift_is_believed_if_other_devices_share_it_and_jitter_is_told_from_noise():
    rng, (runs, times), groups = np.random.default_rng(0), np.divmod(np.arange(1200), 300), np.zeros(3, int)
    true, ones = np.sin(times[:, None] / 40 + [0, 2 * np.pi / 3, 4 * np.pi / 3]), np.ones((1200, 3))

    def lateness(means):
        return Lateness(means + rng.normal(0, 0.3, (1200, 3)), ones / 0.09, 2 * ones, 3 * ones)

    found = drift(lateness(true), 0 * ones, groups, times, runs)
    assert np.abs(found - found.mean(axis=1, keepdims=True) - true).mean() < 0.1
    assert not drift(lateness(true * (runs == 0)[:, None]), 0 * ones, groups, times, runs).any()
    assert jitters(lateness(rng.normal(0, 2, (1200, 3))), groups) and not jitters(lateness(0), groups)


def test_slow_features_find_the_place_behind_fading_that_swamps_it():
    rng, seconds = np.random.default_rng(0), np.arange(800.0)
    places = np.column_stack([np.sin(seconds / 23), np.sin(seconds / 37)])
    descriptors = np.sin(places @ rng.normal(size=(2, 24))).reshape(800, 3, 8)
    descriptors[..., 5:] += rng.normal(0, 1, (800, 3, 3))
    rows, tracks = descriptors.reshape(800, -1), Tracks.of(Timeline(seconds, np.zeros(800, int)), descriptors)
    plain = SampleGraph(nearest_others(pairwise(rows, norm="l2"), 16), tracks)
    apart = [
        places[each.neighbours.indices] - places[:, None] for each in (plain, slow_graph(plain, tracks, descriptors))
    ]
    assert np.linalg.norm(apart[1], axis=2).mean() < np.linalg.norm(apart[0], axis=2).mean() / 2


def test_a_typical_room_is_charted_to_decimetres_with_the_heights_of_devices_that_nobody_surveyed():
    found = []
    for seed in range(3):
        chart, errors, truth = fitted(ROOM.but(realism="typical", seed=seed), np.arange(5, 320, 16))
        held, heights = errors <= chart.radius90_[~chart.is_anchor_], np.abs(chart.z_ - truth[:, 2])[320:]
        found.append([errors.mean(), held.mean(), heights.mean()])
        assert not chart.summary_["warnings"]
    error, held, height = np.mean(found, axis=0)
    assert error < 0.4 and held > 0.8 and height < 0.25


def test_the_paths_follow_a_tag_up_and_down_a_fork_and_leave_the_other_devices_level(monkeypatch):
    def heights(radio):
        tracks, seconds = radio.users.tracks, radio.users.timestamps
        return np.where(tracks == 5, 2.3 - 3.5 * np.cos(seconds / 8), 0)

    monkeypatch.setattr(Radio, "_heights", property(heights))
    high = [mount.but(z=8, antennas="2x4") for mount in ROOM.stations]
    chart, errors, truth = fitted(ROOM.but(realism="typical", stations=high), np.arange(5, 320, 16))
    is_fork = truth[:, 2] != 0
    assert np.abs(chart.z_ - truth[:, 2])[is_fork].mean() < 0.8 and np.ptp(chart.z_[~is_fork]) < 0.2
    assert errors.mean() < 0.5 and (errors <= chart.radius90_[~chart.is_anchor_]).mean() > 0.8


@pytest.mark.parametrize("spacing", [0.35, 0.8])
def test_a_spacing_that_nobody_declared_is_learned(spacing):
    site = ROOM.but(stations=[mount.but(spacing=spacing) for mount in ROOM.stations], users=300, tracks=0)
    chart, errors, _ = fitted(site, np.arange(25), declared=False)
    learned = [station["pose"]["spacing_wavelengths"] for station in chart.summary_["stations"]]
    assert learned == pytest.approx([spacing] * 4, rel=0.01) and errors.mean() < 0.05
