"""Slips in the poses and the unit are named, and mended where they can be. Each takes several maps."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, SemiKhorn, read_anchors, simulate
from tests import support
from tests.solver.test_geometry import POSES, points, room
from tests.solver.test_validation import held
from tests.support import mean_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


def warned(chart):
    return " ".join(chart.summary_["warnings"])


def short_room(**options):
    """Two of its tracks."""
    dataset, truth = room(**options)
    stations = tuple(replace(s, values=s.values[:240]) for s in dataset.stations)
    return replace(dataset, stations=stations, timestamps=dataset.timestamps[:240], tracks=dataset.tracks[:240]), truth[
        :240
    ]


@pytest.mark.parametrize(
    ("poses", "named"),
    [
        (np.column_stack([POSES[:, :3], 90 - POSES[:, 3]]), "only as compass bearings"),
        (POSES[[1, 0, 2, 3]], "exchanged, and were read so. Check the rows of 'station 0' and 'station 1'"),
    ],
    ids=["compass", "exchanged"],
)
def test_a_slip_in_the_poses_is_named_and_mended(poses, named):
    dataset, truth = short_room(raw=False, jitter_ns=50)
    chart = SemiKhorn().fit(dataset, poses=poses)
    assert named in warned(chart) and np.linalg.norm(chart.positions_ - truth, axis=1).mean() < 0.1


@pytest.mark.parametrize("raw", [False, True])
def test_poses_that_fit_in_no_way_give_radii_that_span_the_site(raw):
    dataset, truth = short_room(raw=raw, jitter_ns=50)
    chart = SemiKhorn().fit(dataset, poses=POSES[[1, 2, 0, 3]] + [0, 0, 0, 70])
    assert "do not agree" in warned(chart) and held(chart, truth) > 0.85 and chart.unfamiliar_.all()


@pytest.mark.parametrize("seed", [4, 5])
def test_random_poses_are_rejected_in_dense_multipath_too(seed):
    dataset = simulate(support.room(users=400, tracks=3 * (seed % 2), tones=32, seed=seed, realism="typical"))
    rng = np.random.default_rng(seed)
    poses = np.column_stack([rng.random((4, 2)) * [30, 20], np.full(4, np.nan), rng.random(4) * 360])
    assert "do not agree" in warned(SemiKhorn().fit(dataset, poses=poses))


def test_poses_alone_fix_arrays_that_cannot_be_calibrated_on_clocks_of_their_own():
    dataset, truth = short_room(antennas=2, jitter_ns=50)
    chart = SemiKhorn().fit(dataset, poses=POSES)
    assert np.linalg.norm(chart.positions_ - truth, axis=1).mean() < 0.2 and held(chart, truth) > 0.85


def test_undeclared_feet_are_found_and_a_declared_unit_is_never_overruled(tmp_path):
    dataset, truth = short_room(jitter_ns=50)
    anchors, table = points(truth), tmp_path / "anchors.csv"
    found = SemiKhorn().fit(dataset, Anchors(anchors.samples, anchors.positions / 0.3048))
    assert "a unit of 0.305 m" in warned(found) and mean_error(0.3048 * found.positions_, truth, anchors) < 0.06
    np.savetxt(
        table, np.c_[anchors.samples, anchors.positions / 0.3048], "%g", ",", header="sample,x (m),y (m)", comments=""
    )
    declared = SemiKhorn().fit(Dataset(dataset.stations), read_anchors(table))
    assert "unit" not in warned(declared) and mean_error(declared.positions_, found.positions_, anchors) > 0.01
