"""antenna_positions_m and z on their way in, and the added columns on their way out."""

import csv

import numpy as np
import pytest
from scipy.io import savemat

import semikhorn_dist as sk
from semikhorn_dist.io.inputs import read_inputs
from semikhorn_dist.io.options import JobOptions, SourceOptions
from semikhorn_dist.io.store.dataset import read_station, write_dataset
from semikhorn_dist.io.tables.positions import added_columns, column_names, format_positions

CSI = np.random.default_rng(0).normal(size=(20, 2, 4, 8)) + 1j
TONES, PLACES = 3e9 + 1e6 * np.arange(8), np.arange(24.0).reshape(2, 4, 3) / 100


def saved(tmp_path, **variables):
    np.savez(tmp_path / "data.npz", csi=CSI, **variables)
    return tmp_path / "data.npz"


@pytest.mark.parametrize("given", [PLACES, PLACES[0], PLACES[0].T], ids=["each", "all", "transposed"])
def test_the_antennas_positions_are_read_and_survive_a_dataset(tmp_path, given):
    write_dataset(sk.open_dataset(saved(tmp_path, frequencies_hz=TONES, antenna_positions_m=given)), tmp_path / "d")
    station, expected = read_station(tmp_path / "d", 1), PLACES[given.ndim - 2]
    np.testing.assert_array_equal(station.antenna_positions_m, expected)
    np.testing.assert_array_equal(sk.open_dataset(tmp_path / "d").antenna_positions_m[1], expected)
    assert station.wavelength_m == pytest.approx(0.0998, abs=1e-4)
    assert sk.open_dataset(tmp_path / "d", antenna_positions_m="none").stations[1].antenna_positions_m is None


def test_a_flag_names_them_and_another_the_carrier(tmp_path, caplog):
    savemat(tmp_path / "data.mat", {"csi": CSI, "elements": np.moveaxis(PLACES, 0, 2)})
    station = sk.open_dataset(tmp_path / "data.mat", antenna_positions_m="elements", carrier_ghz=6).stations[1]
    assert (station.antenna_positions_m == PLACES[1]).all() and station.wavelength_m == pytest.approx(0.05, rel=1e-3)
    with pytest.raises(sk.InputError, match="--carrier-ghz"):
        sk.open_dataset(tmp_path / "data.mat", antenna_positions_m="elements")
    assert sk.open_dataset(saved(tmp_path, antenna_positions_m=PLACES)).stations[0].antenna_positions_m is None
    assert "is left out" in caplog.text and "--carrier-ghz" in caplog.text


def test_they_are_numbered_anew_with_the_antennas(tmp_path):
    path = saved(tmp_path, frequencies_hz=TONES, antenna_positions_m=PLACES)
    station = sk.open_dataset(path, array_rows=2, by_column=True).stations[0]
    np.testing.assert_array_equal(station.antenna_positions_m, PLACES[0, [0, 2, 1, 3]])


def test_anchors_on_several_floors_get_a_note(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("sample,x,y,z\n0,0,0,1\n1,5,0,1.2\n2,0,5,4.5\n")
    inputs = read_inputs(saved(tmp_path), SourceOptions(), JobOptions(anchors=tmp_path / "a.csv"))
    assert inputs.anchors.z.tolist() == [1, 1.2, 4.5] and "several floors" in caplog.text


def test_added_columns_follow_the_released_ones_and_a_devices_name_stays_text():
    dataset = sk.Dataset.from_array(CSI[:2], timestamps=np.array([0.5, np.nan]), tracks=np.array(['=a,"b"', "c"]))
    added = added_columns(column_names("Device, z,time,floor"), dataset, np.array([1.5, np.nan]), ["=1st", None])
    rows = list(csv.reader(format_positions(np.ones((2, 2)), np.zeros(2), np.ones(2), added=added).splitlines()))
    assert [row[5:] for row in rows] == [
        ["device", "z", "time", "floor"],
        ['\'=a,"b"', "1.5", "0.5", "'=1st"],
        ["c", "", "", ""],
    ]
    with pytest.raises(sk.InputError, match="names 'height', but takes only z, floor"):
        column_names("height")
