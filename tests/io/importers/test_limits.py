"""Large files are streamed, and files that claim too much or hold pickles are refused."""

import pickle
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers import numpy_files
from tests.io.channels import noise, opened, save_v73, stacked


class Tripwire:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("name", ["csi.npy", "a.npz", "a.pkl"])
def test_nothing_is_unpickled(tmp_path, name):
    objects = np.array([Tripwire(tmp_path / "tripped")])
    np.save(tmp_path / "csi.npy", objects)
    np.savez(tmp_path / "a.npz", csi=objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(objects))
    with pytest.raises(InputError, match=r"pickle.*never loaded"):
        opened(tmp_path / name)
    assert not (tmp_path / "tripped").exists()


def test_pickled_notes_beside_the_channels_do_no_harm(tmp_path):
    np.savez(tmp_path / "a.npz", csi=noise(5, 1, 2, 1), notes={"wire": Tripwire(tmp_path / "tripped")})
    np.testing.assert_array_equal(stacked(opened(tmp_path / "a.npz")), noise(5, 1, 2, 1))
    assert not (tmp_path / "tripped").exists()


def test_numpy_headers_that_claim_terabytes(tmp_path):
    with (tmp_path / "csi.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10, 100, 1000)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "csi.npy", "csi.npy")
    for name in ("csi.npy", "a.npz"):
        with pytest.raises(InputError, match="claims the shape"):
            opened(tmp_path / name)


def test_a_matlab_header_that_claims_terabytes(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"csi": noise(7, 2, 3, 5)})
    path.write_bytes(path.read_bytes().replace(struct.pack("<4i", 7, 2, 3, 5), struct.pack("<4i", *[1000] * 4)))
    with pytest.raises(InputError, match="claims the shape"):
        opened(path)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((10**9, 2, 4, 1), "1,000,000,000 samples, but must have 1 to 10,000,000"),
        ((100, 2, 5000, 1), "5,000 antennas"),
        ((10**6, 100, 100, 100), "values in all"),
    ],
)
def test_hdf5_shapes_beyond_the_limits(tmp_path, shape, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("csi", shape, np.complex64, chunks=(1, 1, 1, 1))[0, 0, 0, 0] = 1
    with pytest.raises(InputError, match=message):
        opened(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["csi.npy", "plain.npz", "packed.npz", "v73.mat"])
def test_a_slice_does_not_load_the_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(numpy_files, "_IN_MEMORY_BYTES", 0)
    csi = np.zeros((4096, 4, 16, 16), np.complex64)
    csi[100:110] = noise(10, 4, 16, 16)
    writers = {
        "csi.npy": lambda path: np.save(path, csi),
        "plain.npz": lambda path: np.savez(path, other=np.ones(3), csi=csi),
        "packed.npz": lambda path: np.savez_compressed(path, csi=csi),
        "v73.mat": lambda path: save_v73(path, {"csi": csi}),
    }
    writers[name](tmp_path / name)
    tracemalloc.start()
    try:
        values = opened(tmp_path / name).stations[2].values[95:115]
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(values, csi[95:115, 2])
    assert peak < csi.nbytes / 2
