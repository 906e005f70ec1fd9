"""Ranges, times of arrival, angles and impulse responses, from variables and from wide tables."""

import json

import numpy as np
import pytest

from semikhorn_dist import Dataset, InputError, open_dataset
from semikhorn_dist.io.store.dataset import read_dataset, read_station, write_dataset

RNG = np.random.default_rng(0)
RANGES = np.where(RNG.random((12, 3)) < 0.2, np.nan, RNG.uniform(1, 30, (12, 3)))
TABLES = {"ranges_m": RANGES, "azimuths_deg": RNG.uniform(-80, 80, (12, 3)), "rssi_dbm": RNG.uniform(-80, -40, (12, 3))}
CSI = RNG.normal(size=(12, 3, 2, 8, 2)) @ [1, 1j]


def opened(tmp_path, flags=None, **arrays):
    np.savez(tmp_path / "data.npz", **arrays)
    return open_dataset(tmp_path / "data.npz", **flags or {})


@pytest.mark.parametrize("names", [["ranges_m"], ["ranges_m", "azimuths_deg", "rssi_dbm"], ["ranges_m", "csi"]])
def test_readings_are_found_by_name_and_survive_a_zarr_dataset(tmp_path, names, caplog):
    dataset = opened(tmp_path, **{name: (TABLES | {"csi": CSI})[name] for name in names})
    write_dataset(dataset, tmp_path / "set.zarr")
    stored, own = read_dataset(tmp_path / "set.zarr"), read_station(tmp_path / "set.zarr", 1)
    assert stored.has_channels == ("csi" in names) and stored.tables.keys() == {*names} - {"csi"} and not caplog.text
    for name, table in stored.tables.items():
        np.testing.assert_array_equal(table, TABLES[name])
    np.testing.assert_array_equal(own.readings, dataset.stations[1].readings)
    np.testing.assert_allclose(own.values[:], dataset.stations[1].values[:])
    assert json.loads((tmp_path / "set.zarr" / "zarr.json").read_text())["attributes"]["format_version"] == 3


def test_flags_name_variables_and_marks_and_leave_readings_out(tmp_path):
    arrays = {"d": np.nan_to_num(RANGES, nan=-1), "azimuths_deg": TABLES["azimuths_deg"]}
    dataset = opened(tmp_path, {"ranges_m": "d", "unheard": [-1, 999], "azimuths_deg": "none"}, **arrays)
    np.testing.assert_array_equal(dataset.ranges_m, RANGES)
    assert dataset.stations[0].reported == ("ranges_m",)


def test_impulse_responses_become_tones_with_the_power_that_was_reported(tmp_path):
    taps = np.fft.ifft(np.fft.ifftshift(CSI, axes=-1))
    named = opened(tmp_path, {"csi": "h", "axes": "sample,station,antenna,tap", "tap_seconds": 2e-9}, h=taps)
    np.testing.assert_allclose(named.stations[2].values[:], CSI[:, 2])
    np.testing.assert_allclose(np.diff(named.stations[2].frequencies_hz), 500e6 / 8)
    scaled = opened(tmp_path, cir=taps, tap_seconds=2e-9, rssi_dbm=TABLES["rssi_dbm"], ranges_m=RANGES)
    levels = 10 * np.log10(np.square(np.abs(scaled.stations[0].values[:])).mean(axis=(1, 2)))
    np.testing.assert_allclose(levels, TABLES["rssi_dbm"][:, 0])
    assert scaled.stations[0].reported == ("ranges_m",)


@pytest.mark.parametrize(
    ("arrays", "fault"),
    [
        ({"cir": CSI}, "time between two taps"),
        ({"ranges_m": RANGES, "azimuths_deg": RANGES[:, :2]}, r"azimuths_deg has shape \(12, 2\)"),
        ({"ranges_m": np.nan_to_num(RANGES, nan=100)}, "--unheard"),
        ({"azimuths_deg": 1000 + RANGES}, "check the unit"),
        ({"arrival_times_s": 1.7e9 + RANGES}, "cannot hold nanoseconds"),
    ],
)
def test_bad_readings_are_refused(tmp_path, arrays, fault):
    with pytest.raises(InputError, match=fault):
        opened(tmp_path, **arrays)


def test_times_of_arrival_count_from_each_samples_first():
    found = Dataset.from_array(np.array([[5e-6, 5.1e-6, np.nan]]), "arrival_times_s").arrival_times_s
    np.testing.assert_allclose(found, [[0, 1e-7, np.nan]], atol=1e-15)


def test_a_wide_table_pairs_its_columns_by_name_and_converts_units(tmp_path):
    (path := tmp_path / "wide.csv").write_text(
        "X,Y,A RTT(mm),B RTT(mm),B RSS(dBm),A RSS(dBm),A aoa (rad),B aoa (rad)\n"
        "1,2,1500,100000,-200,-50,0.5,\n3,4,2500,4000,-60,-55,-1,0\n"
    )
    flags = {"ranges_m": "* RTT", "rssi": "* RSS", "azimuths_deg": "* aoa", "positions": "X,Y", "position_scale": 0.5}
    dataset = open_dataset(path, unheard="100000,-200", **flags)
    assert [station.name for station in dataset.stations] == ["B", "A"]
    np.testing.assert_array_equal(dataset.ranges_m, [[np.nan, 1.5], [4, 2.5]])
    np.testing.assert_array_equal(dataset.rssi_dbm, [[np.nan, -50], [-60, -55]])
    np.testing.assert_allclose(dataset.azimuths_deg, np.degrees([[np.nan, 0.5], [0, -1]]))
    np.testing.assert_array_equal(dataset.positions, [[0.5, 1], [1.5, 2]])


@pytest.mark.parametrize(
    ("header", "fault"), [("r1 (yd),r2 (yd),p1,p2", "its unit must be one of"), ("r1,r2,p1,p2", "of one station")]
)
def test_a_wide_table_that_leaves_doubt_is_refused(tmp_path, header, fault):
    (path := tmp_path / "wide.csv").write_text(f"{header}\n1,2,-50,-60\n")
    with pytest.raises(InputError, match=fault):
        open_dataset(path, ranges_m="r*", **{"rssi": "p*"} if "station" in fault else {})


@pytest.mark.parametrize("channels", [{}, {"csi": CSI}])
def test_lags_are_read_with_the_readings_and_no_mark_applies_to_them(tmp_path, caplog, channels):
    lags = np.tile([-0.1, 0, 0.1], (12, 1))
    dataset = opened(tmp_path, {"unheard": 0}, ranges_m=RANGES, lags_s=lags, **channels)
    np.testing.assert_array_equal(dataset.lags_s, lags)
    assert not caplog.text
    with pytest.raises(InputError, match=r"lags_s has shape \(5, 3\)"):
        opened(tmp_path, ranges_m=RANGES, lags_s=lags[:5], **channels)


def test_one_flag_names_the_variable_of_any_kind(tmp_path):
    dataset = opened(tmp_path, {"reading": ["ranges_m=d", "rssi_dbm=none"]}, d=RANGES, rssi_dbm=TABLES["rssi_dbm"])
    assert [*dataset.tables] == ["ranges_m"]
    np.testing.assert_array_equal(dataset.ranges_m, RANGES)
    for given, fault in (("range=d", "needs KIND=NAME"), ("ranges_m", "needs KIND=NAME"), ("ranges_m=e", "--reading")):
        with pytest.raises(InputError, match=fault):
            opened(tmp_path, {"reading": given}, d=RANGES)
