"""The measured logs of experiments/logs.toml, each with the most mean error in metres that it may have."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist import SemiKhorn, Tracker, score
from semikhorn_dist.io.inputs import read_inputs
from semikhorn_dist.io.options import JobOptions, SourceOptions
from tests.support import errors_of, needs_shared

EXPERIMENT = Path(__file__).parents[2] / "experiments" / "logs.toml"
LIMITS = {
    "plaza": 0.38,
    "plaza, with odometry": 0.19,
    "labyrinth": 0.07,
    "labyrinth, with odometry": 0.045,
    "drone, pairs": 0.13,
    "drone": 0.25,
    "miluv": 0.28,
    "field": 0.7,
    "mall": 13.3,
    "mall, with odometry": 12,
}

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]


def fit(name):
    paths = {key: EXPERIMENT.parent / path for key, path in tomllib.loads(EXPERIMENT.read_text())["data"][name].items()}
    log, odometry = paths.pop("file"), paths.pop("odometry", None)
    inputs = read_inputs(log, SourceOptions(odometry=odometry and str(odometry)), JobOptions(**paths))
    return inputs, SemiKhorn().fit(inputs.dataset, inputs.anchors if len(inputs.anchors) else None, poses=inputs.poses)


@pytest.mark.parametrize("name", LIMITS)
def test_a_log_keeps_its_error_and_its_radii_hold(name):
    inputs, fitted = fit(name)
    found = score(fitted.positions_, inputs.truth, fitted.is_anchor_, fitted.radius90_)
    print(f"{name}: {found['mean_error']:.4g} m, and the radii hold {found['radius90_coverage']:.1%}")
    assert found["mean_error"] <= LIMITS[name] and found["radius90_coverage"] >= 0.75


def test_tracking_names_no_station_that_was_as_often_blocked_in_the_fit():
    inputs, fitted = fit("drone, pairs")
    with warnings.catch_warnings(action="error", category=UserWarning):
        positions, _ = Tracker(fitted).locate(inputs.dataset)
    live, batch = (np.nanmean(errors_of(each, inputs.truth[:, :2])) for each in (positions, fitted.positions_))
    assert live <= 2 * batch
