"""The recipes of docs/data.md, with the flags as that page gives them."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist.cli import main
from semikhorn_dist.io.store.dataset import read_dataset
from tests.io.channels import cell, noise, save_v73, stacked

PAGE = Path(__file__).parents[3] / "docs" / "data.md"
# Sample, station, the station's antenna, the user's antenna, time, tone.
H = noise(7, 2, 6, 2, 3, 4)


def ordered(letters):
    return np.einsum(f"sbautf->{letters}", H)


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def convert(name):
        (command,) = [line for line in PAGE.read_text().splitlines() if f"semikhorn convert {name} " in line]
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(command)[1:])
        assert ended.value.code == 0
        return read_dataset("site.zarr")

    return convert


def test_sionna_rt_downlink_with_a_panel_numbered_by_column(convert):
    by_column = H.reshape(7, 2, 2, 3, 2, 3, 4).swapaxes(2, 3).reshape(H.shape)
    np.save("cfr.npy", np.einsum("sbautf->subatf", by_column))
    dataset = convert("cfr.npy")
    assert dataset.stations[0].array_rows == 2
    np.testing.assert_array_equal(stacked(dataset), H.reshape(7, 2, 6, -1))


def test_sionna_phy_uplink(convert):
    np.save("h_freq.npy", np.stack([ordered("basutf"), 0 * ordered("basutf")]))
    np.testing.assert_array_equal(stacked(convert("h_freq.npy")), H.reshape(7, 2, 6, -1))


def test_deepmimo_v4(convert):
    channels = ordered("bsuatf")[..., 0, :]
    np.savez("deepmimo.npz", bs0=channels[0], bs1=channels[1], positions=np.ones((7, 3)))
    dataset = convert("deepmimo.npz")
    np.testing.assert_array_equal(stacked(dataset), H[..., 0, :].reshape(7, 2, 6, -1))
    assert dataset.positions.shape == (7, 3)


def test_quadriga(convert):
    save_v73(Path("quadriga.mat"), {"H": cell(*ordered("buatfs")[:, :, :, 0]), "pos": np.ones((3, 7))})
    dataset = convert("quadriga.mat")
    np.testing.assert_array_equal(stacked(dataset), H[..., 0, :].reshape(7, 2, 6, -1))
    assert dataset.positions.shape == (7, 3)


def test_sionna_rt_with_two_polarisations(convert):
    upright = noise(7, 2, 2, 2, 3, 4)  # Sample, station, polarisation, row, column, tone.
    np.save("cfr_vh.npy", upright.swapaxes(3, 4).reshape(7, 1, 2, 12, 1, 4))
    dataset = convert("cfr_vh.npy")
    assert dataset.stations[0].array_rows == 4
    np.testing.assert_array_equal(stacked(dataset), upright.reshape(7, 2, 12, 4))
