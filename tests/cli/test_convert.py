"""Files as their authors saved them, from ``convert`` to a chart."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from semikhorn_dist.cli import main
from semikhorn_dist.data import Anchors, Dataset
from semikhorn_dist.io.store.dataset import read_dataset
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.settings import Settings
from tests.io.channels import stacked
from tests.support import SHARED, needs_shared, shared_set

RAW = {
    "aalto": "cov_4ant_2bs.mat --covariance R_Cov --positions UE_position_all",
    "berlin": "BERLIN_UMA_LOS.mat --csi H --axes antenna,sample --positions location",
    "oklahoma": "city_19_oklahoma --antennas 16 --array-azimuth 90",
}


def convert(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(["convert", *map(str, arguments)])
    return ended.value.code


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("converted")
    for name, command in RAW.items():
        source, *flags = command.split()
        assert convert(SHARED / "raw" / source, folder / name, *flags) == 0
    return {name: read_dataset(folder / name) for name in RAW}


@needs_shared
@pytest.mark.parametrize(("name", "tolerance"), [("aalto", 0), ("oklahoma", 1e-5)])
def test_the_raw_file_equals_the_prepared_set_up_to_row_order(converted, name, tolerance):
    prepared, _, truth = shared_set(name)
    _, rows = KDTree(converted[name].positions[:, :2]).query(truth)
    assert sorted(rows) == list(range(converted[name].samples))
    ours, theirs = stacked(converted[name])[rows], stacked(prepared)
    size = np.abs(theirs).max(axis=(2, 3), keepdims=True)
    assert (np.abs(ours - theirs) <= tolerance * size).all()
    assert (np.abs(ours.conj() - theirs) > 0.1 * size).any()


@needs_shared
@pytest.mark.parametrize("name", RAW)
def test_the_raw_file_gives_a_chart_better_than_a_guess(converted, name):
    rows = np.random.default_rng(0).permutation(converted[name].samples)[:300]
    subset = Dataset(tuple(replace(s, values=s.values[:][rows]) for s in converted[name].stations))
    truth = converted[name].positions[rows, :2]
    chart = chart_locally(subset, Anchors.draw(truth, 0.3), Settings(method="paper", restarts=1))
    error, guess = (np.linalg.norm(p - truth, axis=1)[~chart.is_anchor] for p in (chart.positions, truth.mean(0)))
    assert error.mean() < 0.7 * guess.mean()


def test_a_refusal_exits_with_2_and_writes_nothing(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", H=np.ones((8, 40)))
    assert convert(tmp_path / "a.npz", tmp_path / "out.zarr") == 2
    assert "--axes antenna,sample" in capsys.readouterr().err
    assert not (tmp_path / "out.zarr").exists()
