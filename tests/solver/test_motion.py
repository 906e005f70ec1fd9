"""The filter and the smoother are one model: the filter's last position is the smoother's."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist.evidence import fixes, motion
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.evidence.terms import GAUSSIAN
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.readings import filtering
from semikhorn_dist.solver.readings.fitting import solved

COUNT = 12


@pytest.fixture
def track(monkeypatch):
    """With Gaussian errors, for which both are exact."""
    monkeypatch.setattr(motion, "TURNING", replace(motion.TURNING, freedom=GAUSSIAN))
    monkeypatch.setattr(fixes, "_FIX", replace(fixes._FIX, freedom=GAUSSIAN))
    rng = np.random.default_rng(0)
    seconds, ages, lasting = rng.uniform(0.2, 0.9, (3, COUNT))
    factors = np.tril(rng.uniform(0.5, 2, (COUNT, 2, 2)))
    found = replace(Fixes.none(COUNT), found=rng.normal(0, 0.3, (COUNT, 2)), covariances=factors @ factors.mT)
    return Evidence(Nodes(seconds.cumsum(), np.zeros(COUNT)), [], replace(found, lasting=lasting, ages=ages.cumsum()))


def test_the_smoother_gives_the_exact_posterior(track):
    seconds, own, memory = track.nodes.seconds - track.nodes.seconds[0], track.fixes, 100.0
    # The covariance of an integrated Ornstein-Uhlenbeck process that sets out from anywhere.
    fading = np.exp(-seconds / memory)
    moved = 2 * np.minimum.outer(seconds, seconds) / memory - 1 + np.add.outer(fading, fading)
    moved -= np.exp(-np.abs(np.subtract.outer(seconds, seconds)) / memory)
    prior = np.kron(1e5 + motion.TURNING.scale**2 * memory**3 / 2 * moved, np.eye(2))
    lasting = np.outer(own.lasting, own.lasting) * np.exp(-np.abs(np.subtract.outer(own.ages, own.ages)))
    fresh = np.einsum("ij,iab->iajb", np.eye(COUNT), own.covariances).reshape(prior.shape)
    gains = prior @ np.linalg.inv(prior + np.kron(lasting, np.eye(2)) + fresh)

    found = solved(ReadingMap.empty(), track, own.found, 1, None)
    np.testing.assert_allclose(found.unknowns["position"].ravel(), gains @ own.found.ravel(), atol=1e-3)
    exact = (prior - gains @ prior).reshape(COUNT, 2, COUNT, 2)[range(COUNT), :, range(COUNT)]
    np.testing.assert_allclose(found.covariances("position"), exact, atol=2e-3)


def test_the_filter_ends_where_the_smoother_does(track):
    known, own = ReadingMap.empty(), track.fixes
    state = filtering.begun(known, track.among(np.arange(1)), own.found[:1])
    for node in range(1, COUNT):
        gap, age = (np.diff(values)[node - 1 : node] for values in (track.nodes.seconds, own.ages))
        new = Evidence(Nodes(gap, np.zeros(1)), [], replace(own[node : node + 1], ages=age))
        state = filtering.advanced(known, state, new, own.found[node : node + 1]).state
    found = solved(known, track, own.found, 1, None)
    np.testing.assert_allclose(state.belief.positions[0], found.unknowns["position"][-1], atol=1e-2)
    np.testing.assert_allclose(state.belief.covariances[0, 0], found.covariances("position")[-1], atol=1e-2)


def test_a_long_track_is_smoothed_in_stretches_that_leave_no_seam(monkeypatch):
    steps = np.arange(3000)
    truth = 20 * np.column_stack([np.cos(steps / 20), np.sin(steps / 31)])
    alone = Belief.around(truth + np.random.default_rng(0).normal(size=truth.shape), 1)
    tracks = Tracks(steps, np.ones(2999), np.zeros(2999, bool), steps)
    whole = follow_tracks(tracks, alone)[0].positions
    monkeypatch.setattr("semikhorn_dist.solver.estimate.tracking._STRETCH", 1000)
    np.testing.assert_allclose(follow_tracks(tracks, alone)[0].positions, whole, atol=0.1)
