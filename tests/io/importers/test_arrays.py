"""NumPy, MATLAB and HDF5 files."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.io

from semikhorn_dist.errors import InputError
from tests.io.channels import as_matlab, cell, covariances, noise, opened, save_v73, stacked

CSI = noise(12, 2, 6, 5)
POSITIONS = np.arange(36.0).reshape(12, 3)
AXES = np.array(["sample", "station", "antenna", "snapshot"])


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "npz": lambda path, variables: np.savez(path, **variables),
    "compressed npz": lambda path, variables: np.savez_compressed(path, **variables),
    "hdf5": save_hdf5,
    "mat 5": lambda path, variables: scipy.io.savemat(path, variables, appendmat=False),
    "mat 7": lambda path, variables: scipy.io.savemat(path, variables, appendmat=False, do_compression=True),
    "mat 7.3": save_v73,
}
every_format = pytest.mark.parametrize("form", WRITERS)
matlab_formats = pytest.mark.parametrize("form", ["mat 7", "mat 7.3"])


@pytest.fixture
def save(tmp_path):
    numbers = itertools.count()

    def save(form="npz", **variables):
        path = tmp_path / f"{next(numbers)}.npz"  # A file is known by its content.
        WRITERS[form](path, variables)
        return path

    return save


@every_format
def test_standard_names_need_no_flags(save, form, caplog):
    dataset = opened(save(form, csi=CSI, positions=POSITIONS.T, station_positions=np.array([[1, 2], [3, 4]])))
    np.testing.assert_array_equal(stacked(dataset), CSI)
    np.testing.assert_array_equal(dataset.positions, POSITIONS)
    assert dataset.station_positions.tolist() == [[1, 2], [3, 4]]
    assert not caplog.text


@every_format
def test_a_covariance_is_not_conjugated(save, form):
    dataset = opened(save(form, covariance=covariances(CSI)))
    assert dataset.stations[0].kind == "covariance"
    np.testing.assert_array_equal(stacked(dataset), covariances(CSI))


@every_format
def test_every_order_of_axes(save, form):
    orders = [list(order) for order in itertools.permutations(range(4))]
    path = save(form, **{f"H{k}": CSI.transpose(order) for k, order in enumerate(orders)})
    for k, order in enumerate(orders):
        np.testing.assert_array_equal(stacked(opened(path, csi=f"H{k}", axes=",".join(AXES[order]))), CSI)


@matlab_formats
@pytest.mark.parametrize("axes", [None, "sample,antenna,snapshot", "station,sample,antenna,snapshot"])
def test_a_cell_of_stations_that_differ(save, form, axes):
    arrays = [CSI[:, 0], CSI[:, 1, :3, :1]]
    dataset = opened(save(form, csi=cell(*map(as_matlab, arrays))), axes=axes)
    assert [station.name for station in dataset.stations] == ["csi{1}", "csi{2}"]
    for station, array in zip(dataset.stations, arrays, strict=True):
        np.testing.assert_array_equal(station.values[:], array)


@matlab_formats
def test_struct_fields_and_dropped_trailing_axes(save, form, caplog):
    path = save(form, run={"H": CSI[..., 0], "xy": POSITIONS[:, :1] + 1j * POSITIONS[:, 1:2]}, csi=CSI[..., 0])
    dataset = opened(path, csi="run.H", axes=",".join(AXES), positions="run.xy")
    np.testing.assert_array_equal(stacked(dataset), CSI[..., :1])
    np.testing.assert_array_equal(dataset.positions, POSITIONS[:, :2])
    np.testing.assert_array_equal(stacked(opened(path)), CSI[..., :1])
    assert "with the axes sample,station,antenna,snapshot" in caplog.text


@pytest.mark.parametrize("name", ["site", "site/bs*", "site/bs2,site/bs10"])
def test_one_hdf5_array_a_station_in_natural_order(save, name):
    path = save("hdf5", **{"site/bs10": CSI[:, 1], "site/bs2": CSI[:, 0]})
    np.testing.assert_array_equal(stacked(opened(path, csi=name, axes="sample,antenna,snapshot")), CSI)


@pytest.mark.parametrize(("values", "kind"), [(CSI[:, :, :5], "csi"), (covariances(CSI), "covariance")])
def test_a_lone_npy_array_is_read_aloud(tmp_path, caplog, values, kind):
    np.save(tmp_path / "a.npy", np.asfortranarray(values))
    np.testing.assert_array_equal(stacked(opened(tmp_path / "a.npy")), values)
    assert f"as {kind} with the axes sample,station,antenna" in caplog.text


def test_a_folder_of_npy_files(tmp_path):
    np.save(tmp_path / "csi.npy", CSI)
    np.save(tmp_path / "positions.npy", POSITIONS)
    np.testing.assert_array_equal(stacked(opened(tmp_path)), CSI)
    np.testing.assert_array_equal(opened(tmp_path).positions, POSITIONS)


PANEL = CSI.reshape(12, 2, 2, 3, 5)
BY_COLUMN = PANEL.swapaxes(2, 3).reshape(CSI.shape)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (PANEL, {"axes": "sample,station,row,column,tone"}),
        (PANEL, {"axes": "sample,station,antenna,antenna,tone"}),
        (PANEL.swapaxes(2, 3), {"axes": "Users, BS, column, row, tones"}),
        (CSI, {"array_rows": "2"}),
        (BY_COLUMN, {"array_rows": "2,2", "by_column": True}),
    ],
)
def test_planar_arrays_are_numbered_row_by_row(save, values, options):
    dataset = opened(save(csi=values), **options)
    assert [station.array_rows for station in dataset.stations] == [2, 2]
    np.testing.assert_array_equal(stacked(dataset), CSI)


def test_planar_covariances(save):
    expected = covariances(CSI)
    split = expected.reshape(12, 2, 2, 3, 2, 3)
    for dataset in (
        opened(save(covariance=split), axes="sample,station,row,column,row,column"),
        opened(save(covariance=covariances(BY_COLUMN)), array_rows="2", by_column=True),
    ):
        assert dataset.stations[0].array_rows == 2
        np.testing.assert_allclose(stacked(dataset), expected, atol=1e-5)


def test_covariances_of_several_tones_are_averaged(save):
    per_tone = np.einsum("kbat,kbct->kbtac", CSI, CSI.conj())
    dataset = opened(save(covariance=per_tone), axes="sample,station,tone,antenna,antenna")
    np.testing.assert_allclose(stacked(dataset), covariances(CSI) / 5, atol=1e-5)


def test_real_and_imaginary_parts_on_an_axis(save):
    parts = np.stack([CSI.real, CSI.imag], axis=1)
    np.testing.assert_array_equal(stacked(opened(save(csi=parts), axes="sample,reim,bs,antenna,tone")), CSI)


def test_square_station_positions_can_be_turned(save, caplog):
    path = save(csi=CSI, sites=np.array([[1, 2], [3, 4]]))
    assert opened(path, station_positions="sites").station_positions.tolist() == [[1, 2], [3, 4]]
    assert "sites.T" in caplog.text
    assert opened(path, station_positions="sites.T").station_positions.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"A": CSI, "B": CSI[:, 0]}, {}, r"A \(12, 2, 6, 5\)\n  B \(12, 6, 5\)\n.*--csi NAME"),
        ({"csi": CSI, "covariance": covariances(CSI)}, {}, "both csi and covariance"),
        ({"H": CSI}, {"csi": "h"}, "Did you mean 'H'"),
        ({"H": CSI}, {"csi": "H"}, r"needs --axes: H \(12, 2, 6, 5\)"),
        ({"csi": CSI[:, 0]}, {}, "--axes sample,antenna,snapshot"),
        ({"csi": CSI.real[..., :2]}, {}, "reim"),
        ({"csi": CSI}, {"axes": "sample,antenna"}, "4 axes, and 2 are named"),
        ({"csi": CSI}, {"axes": "sample,station,antena,tone"}, "Did you mean 'antenna'"),
        ({"csi": CSI}, {"axes": "tone,station,antenna,tone"}, "0 sample axes"),
        ({"csi": CSI}, {"axes": "sample,_,antenna,tone"}, "length 1, not 2"),
        ({"csi": CSI}, {"axes": "sample,2,antenna,tone"}, "index 2 is outside"),
        ({"R": covariances(CSI)}, {"csi": "R", "axes": "sample,bs,antenna,antenna"}, "Give --covariance R"),
        ({"covariance": CSI}, {}, "each antenna axis twice"),
        ({"csi": CSI[:0]}, {}, "0 samples"),
        ({"csi": np.array(["a"])}, {}, "not numbers"),
        ({"csi": CSI, "positions": POSITIONS[1:]}, {}, "12 samples, so positions must be"),
        ({"a": CSI[:, 0], "b": CSI[1:, 0]}, {"csi": "a,b", "axes": "sample,antenna,tone"}, "11 samples"),
        ({"csi": CSI}, {"array_rows": "4"}, "must divide the 6 antennas"),
        ({"csi": CSI}, {"array_rows": "2,2,2"}, "3 values, but needs 1, or 2"),
        ({"csi": CSI}, {"tones": 4}, "--tones does not apply"),
    ],
)
def test_doubt_is_never_settled_silently(save, variables, options, message):
    with pytest.raises(InputError, match=message):
        opened(save(**variables), **options)


@every_format
def test_a_truncated_file_is_refused_on_opening(save, form):
    path = save(form, csi=CSI)
    content = path.read_bytes()
    for length in (3, 100, 131, len(content) // 2, len(content) - 9):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            opened(path)


@pytest.mark.parametrize("axes", ["polarisation,antenna", "polarisation,column", "row,antenna", "antenna,column"])
def test_the_line_of_an_array_is_never_its_rows_or_polarisations(tmp_path, axes):
    csi = noise(7, 2, 6, 3)
    np.save(tmp_path / "a.npy", csi)
    np.save(tmp_path / "b.npy", csi.swapaxes(1, 2))
    for name, order in (("a", axes), ("b", ",".join(axes.split(",")[::-1]))):
        (station,) = opened(tmp_path / f"{name}.npy", axes=f"sample,{order},tone").stations
        assert station.array_rows == 2
        np.testing.assert_array_equal(station.values[:], csi.reshape(7, 12, 3))
    (panel,) = opened(
        tmp_path / "a.npy", axes="sample,polarisation,antenna,tone", array_rows="2", by_column=True
    ).stations
    assert panel.array_rows == 4
    np.testing.assert_array_equal(panel.values[:], csi[:, :, [0, 2, 4, 1, 3, 5]].reshape(7, 12, 3))


@pytest.mark.parametrize("shape", [(9, 2, 3, 4), (9, 2, 3, 64), (9, 3, 4), (9, 2, 3, 4, 5)])
def test_the_hint_for_real_and_imaginary_parts_reads_them(tmp_path, shape):
    csi = noise(*shape)
    np.savez(tmp_path / "iq.npz", csi=np.stack([csi.real, csi.imag], axis=-1))
    with pytest.raises(InputError) as refusal:
        opened(tmp_path / "iq.npz")
    dataset = opened(tmp_path / "iq.npz", axes=str(refusal.value).rpartition("--axes ")[2].rstrip("."))
    np.testing.assert_array_equal(stacked(dataset), csi.reshape(9, 2 if len(shape) > 3 else 1, 3, -1))
