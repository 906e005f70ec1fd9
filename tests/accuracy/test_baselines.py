"""The built-in methods at their defaults, against the field's figures and those of plain fingerprints."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import semikhorn_dist as sk
from benchmarks.common import read_case
from tests.support import SHARED, needs_shared, write_cases

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def shape_of(method, data, truth):
    fitted = sk.SemiKhorn(method=method).fit(data)
    return sk.score(fitted.positions_, truth, fitted.is_anchor_)


@needs_shared
def test_sammon_reaches_its_authors_figures_on_their_scene_at_0_db():
    scene, rng = loadmat(SHARED / "raw/BERLIN_UMA_LOS.mat"), np.random.default_rng(1)
    channels = scene["H"].T / np.sqrt(np.mean(np.abs(scene["H"]) ** 2))
    csi = channels[:, None, :, None] + rng.normal(size=(2048, 1, 32, 10, 2)) @ [1, 1j] / np.sqrt(2)
    found = shape_of("sammon", csi, scene["location"].T)
    assert found["continuity"] >= 0.9 and found["trustworthiness"] >= 0.83


@pytest.mark.parametrize("method", ["triplet", "siamese"])
def test_the_networks_chart_easy_ground(method):
    scene = sk.simulate(sk.read_site(Path(__file__).parents[2] / "experiments/sites/room.toml"))
    assert shape_of(method, scene, scene.positions)["trustworthiness"] >= 0.95


@needs_shared
@pytest.mark.parametrize(
    ("name", "flags", "limits"),
    [
        ("hall-raw+real-random", [], {"nearest": 1.31, "mlp": 1.88}),
        ("harvard-random", ["--untimed"], {"nearest": 0.408, "mlp": 0.434}),
    ],
)
def test_the_fingerprints_beat_plain_ones(name, flags, limits, tmp_path):
    write_cases(tmp_path, 6, name, *flags)
    case = read_case(tmp_path, name)
    for method, limit in limits.items():
        fitted = sk.SemiKhorn(method=method).fit(case.dataset, case.anchors)
        assert sk.score(fitted.positions_, case.truth, fitted.is_anchor_)["mean_error"] <= limit, method
