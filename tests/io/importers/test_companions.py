"""Times, tracks and tones in files, and through the Zarr dataset."""

import h5py
import numpy as np
import pytest
import scipy.io

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.station_source import StationSource, outlined_dataset
from semikhorn_dist.io.store.dataset import write_dataset
from tests.io.channels import covariances, noise, opened, save_v73

CSI = noise(6, 2, 3, 4)
COMPANIONS = {
    "timestamps": 1.7e9 + np.array([3, 0.001, 2, np.nan, 9, 9]),
    "tracks": np.array([7, 7, 3, 3, 3, 7]),
    "frequencies_hz": 5e9 + np.array([0, 1e6, 2e6, 5e6]),
}


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_folder(path, variables):
    path.mkdir()
    for name, values in variables.items():
        np.save(path / name, values)


WRITERS = {
    "d.npz": lambda path, variables: np.savez(path, **variables),
    "d.mat": scipy.io.savemat,
    "v73.mat": lambda path, variables: save_v73(path, {k: np.atleast_2d(v) for k, v in variables.items()}),
    "d.h5": save_hdf5,
    "folder": save_folder,
}


def saved(tmp_path, **variables):
    np.savez(tmp_path / "d.npz", **variables)
    return tmp_path / "d.npz"


@pytest.mark.parametrize("name", WRITERS)
def test_they_are_read_from_every_format_kept_by_the_dataset_and_left_out_on_request(tmp_path, name, caplog):
    WRITERS[name](tmp_path / name, {"csi": CSI} | COMPANIONS)
    write_dataset(opened(tmp_path / name), tmp_path / "d.zarr")
    for path in (tmp_path / name, tmp_path / "d.zarr"):
        for field, values in COMPANIONS.items():
            np.testing.assert_array_equal(getattr(opened(path), field), values)
            np.testing.assert_array_equal(getattr(opened(path, **{field: field}), field), values)
        bare = opened(path, **dict.fromkeys(COMPANIONS, "none"))
        assert all(getattr(bare, field) is None for field in COMPANIONS) and bare.stations[1].frequencies_hz is None
    tones = StationSource(str(tmp_path / "d.zarr"), 1).open().frequencies_hz
    np.testing.assert_array_equal(tones, COMPANIONS["frequencies_hz"])
    assert not caplog.text


@pytest.mark.parametrize("name", ["d.npz", "d.h5"])
def test_flags_name_other_variables_and_tracks_may_be_text(tmp_path, name):
    WRITERS[name](tmp_path / name, {"csi": CSI, "t": np.arange(6), "mac": np.array(list("babbab"), "S")})
    write_dataset(opened(tmp_path / name, timestamps="t", tracks="mac"), tmp_path / "d.zarr")
    dataset = opened(tmp_path / "d.zarr")
    assert (dataset.timestamps.tolist(), dataset.tracks.tolist()) == ([*range(6)], list("babbab"))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("timestamps", np.arange(5)),
        ("timestamps", np.array([{}] * 6)),
        ("tracks", np.zeros((6, 2))),
        ("frequencies_hz", np.float64(3.5e9)),
        ("frequencies_hz", np.arange(4)),
    ],
)
def test_a_variable_that_only_has_the_name_is_left_out_unless_a_flag_asks_for_it(tmp_path, name, values, caplog):
    path = saved(tmp_path, csi=CSI, **{name: values})
    assert getattr(opened(path), name) is None
    assert f"{name} {values.shape}" in caplog.text and "is left out" in caplog.text
    with pytest.raises(InputError, match=f"cannot use {name}"):
        opened(path, **{name: name})


def test_covariances_leave_tones_out(tmp_path, caplog):
    assert opened(saved(tmp_path, covariance=covariances(CSI), **COMPANIONS)).frequencies_hz is None
    assert "Covariances have no tones" in caplog.text


@pytest.mark.parametrize(
    ("axes", "mhz"),
    [
        ("sample,antenna,time,tone", [-4, -2, 0, 2] * 3),
        ("sample,antenna,subcarrier,slot", np.repeat([-8 / 3, 0, 8 / 3], 4)),
        (None, [-4, -2, 0, 2]),
    ],
)
def test_a_bandwidth_spreads_evenly_over_the_tone_axis(tmp_path, axes, mhz):
    dataset = opened(saved(tmp_path, csi=CSI), axes=axes, bandwidth_mhz=8)
    np.testing.assert_allclose(dataset.stations[0].frequencies_hz, 1e6 * np.array(mhz))


def test_a_bandwidth_needs_a_tone_axis(tmp_path):
    with pytest.raises(InputError, match="is called tone"):
        opened(saved(tmp_path, csi=CSI), axes="sample,station,antenna,tap", bandwidth_mhz=8)


def test_stations_with_tones_of_their_own_keep_them(tmp_path):
    path = saved(tmp_path, a=CSI[:, 0], b=CSI[:, 1, :, :2])
    write_dataset(opened(path, csi="a,b", axes="sample,antenna,tone", bandwidth_mhz=4), tmp_path / "d.zarr")
    tones = [(station.frequencies_hz / 1e6).tolist() for station in opened(tmp_path / "d.zarr").stations]
    assert tones == [[-2, -1, 0, 1], [-2, 0]]


def test_the_stations_own_files_give_the_job_its_times_and_tones(tmp_path):
    np.savez(tmp_path / "0.npz", csi=CSI[:, :1])
    np.savez(tmp_path / "1.npz", csi=CSI[:, 1:], **COMPANIONS)
    sources = [StationSource(str(tmp_path / f"{b}.npz"), b, SourceOptions()) for b in (0, 1)]
    dataset = outlined_dataset([source.outline() for source in sources])
    np.testing.assert_array_equal(dataset.timestamps, COMPANIONS["timestamps"])
    assert [station.frequencies_hz is None for station in dataset.stations] == [True, False]


def test_nan_may_be_declared_to_mean_unheard(tmp_path):
    csi = CSI.copy()
    csi[2, 1] = csi[3, 1, 0, 0] = np.nan
    values = opened(saved(tmp_path, csi=csi), unheard=np.nan).stations[1].values[:]
    assert not values[2].any() and np.isnan(values[3, 0, 0]) and (values[4:] == CSI[4:, 1]).all()
