"""Named cases of surveys and hardware, each against the limits that are stored beside this file."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from benchmarks.common import read_case
from semikhorn_dist import SemiKhorn, score
from tests.support import SHARED, needs_shared

LIMITS = tomllib.loads(Path(__file__).with_name("limits.toml").read_text())

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize("name", LIMITS)
def test_a_case_keeps_its_error_and_its_radii_hold(name, tmp_path):
    subprocess.run(
        [sys.executable, SHARED.parent / "cases.py", tmp_path, name.partition("@")[0], "--seed", "6"], check=True
    )
    case = read_case(tmp_path, name)
    fitted = SemiKhorn().fit(case.dataset, case.anchors if len(case.anchors) else None, poses=case.poses)
    found, (least, most) = (
        score(fitted.positions_, case.truth, fitted.is_anchor_, fitted.radius90_),
        LIMITS[name]["held"],
    )
    assert found["mean_error"] <= LIMITS[name]["error"] and least <= found["radius90_coverage"] <= most
