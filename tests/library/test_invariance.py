"""Positions depend on the channels and the anchors, not on how they are written down."""

from functools import cache

import numpy as np
import pytest

from semikhorn_dist import Anchors, SemiKhorn, second_moments
from tests.support import mean_error, small_scene

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning"),
    pytest.mark.parametrize("method", ["auto", "paper"]),
    pytest.mark.parametrize("seed", [1, 2]),
]


@cache
def original(method, seed):
    csi, anchors, truth = small_scene(seed=seed, scatterers=3, missed_pilots=0.05)
    positions = SemiKhorn(method=method).fit_predict(csi, anchors)
    return csi.astype(complex), anchors, positions, mean_error(positions, truth, anchors)


def assert_same(found, method, seed):
    """Rounding differs, and iterative solvers carry that on: allow a small share of the method's own error."""
    *_, positions, error = original(method, seed)
    assert np.nanmean(np.linalg.norm(found - positions, axis=1)) < 0.01 * error


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_the_unit_of_the_csi(method, seed, unit):
    csi, anchors, *_ = original(method, seed)
    assert_same(SemiKhorn(method=method).fit_predict(csi * unit, anchors), method, seed)


@pytest.mark.parametrize(("unit", "origin"), [(1e-3, 0), (1e3, 0), (1, [691_000, 5_334_000])])
def test_the_unit_and_origin_of_the_coordinates(method, seed, unit, origin):
    csi, anchors, *_ = original(method, seed)
    moved = Anchors(anchors.samples, anchors.positions * unit + origin)
    assert_same((SemiKhorn(method=method).fit_predict(csi, moved) - origin) / unit, method, seed)


def test_the_order_of_samples_and_anchors(method, seed):
    csi, anchors, *_ = original(method, seed)
    order = np.random.default_rng(seed).permutation(len(csi))
    renumbered = Anchors(np.argsort(order)[anchors.samples], anchors.positions)[::-1]
    assert_same(SemiKhorn(method=method).fit_predict(csi[order], renumbered)[np.argsort(order)], method, seed)


def test_the_order_of_stations(method, seed):
    csi, anchors, *_ = original(method, seed)
    assert_same(SemiKhorn(method=method).fit_predict(csi[:, [2, 0, 1]], anchors), method, seed)


def test_a_phase_on_each_snapshot(method, seed):
    csi, anchors, *_ = original(method, seed)
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(csi[:, :, :1].shape))
    assert_same(SemiKhorn(method=method).fit_predict(csi * phases, anchors), method, seed)


def test_covariances_in_place_of_csi(method, seed):
    csi, anchors, *_ = original(method, seed)
    assert_same(SemiKhorn(method=method, input="covariance").fit_predict(second_moments(csi), anchors), method, seed)
