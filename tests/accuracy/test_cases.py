"""Named cases of surveys and hardware. The means over seeds are held to the limits that are stored beside this file."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from benchmarks.common import read_case
from semikhorn_dist import SemiKhorn, score
from tests.support import needs_shared, write_cases

LIMITS = tomllib.loads(Path(__file__).with_name("limits.toml").read_text())
SEEDS = 6, 7, 8

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]


def scored(name, seed, folder):
    write_cases(folder, seed, name.partition("@")[0])
    case = read_case(folder, name)
    fitted = SemiKhorn().fit(case.dataset, case.anchors if len(case.anchors) else None, poses=case.poses)
    found = score(fitted.positions_, case.truth, fitted.is_anchor_, fitted.radius90_)
    return found["mean_error"], found["radius90_coverage"]


@pytest.mark.parametrize("name", LIMITS)
def test_a_case_keeps_its_error_and_its_radii_hold(name, tmp_path):
    error, held = np.mean([scored(name, seed, tmp_path / str(seed)) for seed in SEEDS], axis=0)
    print(f"{name}: {error:.4g} m, and the radii hold {held:.1%}")
    least, most = LIMITS[name]["held"]
    assert error <= LIMITS[name]["error"] and least <= held <= most
