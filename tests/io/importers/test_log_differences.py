"""Logs with differences of ranges against changing references, and the time of each reading."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from semikhorn_dist import InputError, open_dataset
from semikhorn_dist.io.tables.points import read_poses

HEADER = "time,station,reference,range_difference_m"


def log(tmp_path, *lines, **flags):
    (tmp_path / "log.csv").write_text("\n".join(lines))
    return open_dataset(tmp_path / "log.csv", **flags)


def test_each_difference_keeps_its_reference_and_a_station_that_only_serves_reads_0(tmp_path, caplog):
    dataset = log(tmp_path, HEADER, "1,b,a,1.5", "1,c,a,-2.5", "2,a,c,3.5", "2,b,A,0.5", "3,b,d,4.5")
    assert [station.name for station in dataset.stations] == [*"abcd"] and not caplog.text
    assert_array_equal(dataset.timestamps, [1, 2, 3])
    assert_array_equal(dataset.range_differences_m, [[0, 1.5, -2.5, nan], [3.5, 0.5, 0, nan], [nan, 4.5, nan, 0]])
    assert_array_equal(dataset.references, [[0, 0, 0, nan], [2, 0, 2, nan], [nan, 3, nan, 3]])
    assert dataset.lags_s is None


def test_a_sample_ends_where_a_station_reads_against_another_reference(tmp_path):
    dataset = log(tmp_path, HEADER, "1,b,a,1.5", "1.01,b,c,2.5", window_ms=500)
    assert_array_equal(dataset.range_differences_m, [[0, 1.5, nan], [nan, 2.5, 0]])
    assert_array_equal(dataset.references, [[0, 0, nan], [nan, 2, 2]])


def test_the_0_of_a_reference_does_not_mix_with_its_difference_against_another(tmp_path, caplog):
    dataset = log(tmp_path, HEADER, "1,a,a,0", "1,b,a,1.5", "1,c,c,0", "1,a,c,2.5")
    assert_array_equal(dataset.range_differences_m, [[2.5, 1.5, 0]])
    assert_array_equal(dataset.references, [[2, 0, 2]])
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "flags", "metres"),
    [
        ("time,anchor,master,tdoa_ns", {}, 2.99792458),
        ("time,station,ref,Range difference (cm)", {}, 0.1),
        ("time,station,against,gap", {"references": "against", "range_differences_m": "gap"}, 10),
    ],
)
def test_usual_names_and_units_give_metres(tmp_path, header, flags, metres):
    dataset = log(tmp_path, header, "1,b,a,10", "1,c,a,-10", **flags)
    assert_allclose(dataset.range_differences_m, [[0, metres, -metres]])


def test_tdoa_without_references_is_a_time_of_arrival(tmp_path):
    dataset = log(tmp_path, "time,station,tdoa_ns", "1,a,0", "1,b,10", "1,c,-5")
    assert dataset.range_differences_m is None
    assert_allclose(dataset.arrival_times_s, [[5e-9, 15e-9, 0]])


def test_differences_need_a_column_of_references(tmp_path):
    with pytest.raises(InputError, match=r"none called reference.*--references"):
        log(tmp_path, "time,station,range_difference_m", "1,a,1", "1,b,2")


@pytest.mark.parametrize(
    ("reference", "warning"),
    [*((blank, "have no reference") for blank in ("", "NaN", "n/a")), ("c", "count a station against itself")],
)
def test_a_difference_against_no_other_station_is_left_out(tmp_path, caplog, reference, warning):
    dataset = log(tmp_path, HEADER, "1,b,a,1.5", f"1,c,{reference},2.5")
    assert_array_equal(dataset.range_differences_m, [[0, 1.5, nan]])
    assert f"1 differences {warning}" in caplog.text


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_samples_time_and_a_lag_add_up_to_the_time_of_the_reading(tmp_path, origin):
    times = origin + np.array([[10.0, 10.1, 10.5], [12.3, nan, 12.1], [14.0, 14.2, 14.1]])
    rows = [f"{time},s{b},{b + 3}" for (_, b), time in np.ndenumerate(times) if not np.isnan(time)]
    dataset = log(tmp_path, "time,station,range_m", *reversed(rows))
    assert_allclose(dataset.timestamps - origin, [10.2, 12.2, 14.1], atol=1e-6)
    assert_allclose(dataset.lags_s, [[-0.2, -0.1, 0.3], [0.1, nan, -0.1], [-0.1, 0.1, 0]], atol=1e-6)


def test_lags_follow_their_samples_when_devices_take_turns(tmp_path):
    rows = ["1.0,z,b,a,1", "1.2,z,c,a,2", "2.0,y,c,a,3", "2.4,y,b,a,4"]
    dataset = log(tmp_path, "time,device,station,reference,range_difference_m", *rows, window_ms=500)
    assert dataset.tracks.tolist() == ["z", "y"]
    assert_array_equal(dataset.range_differences_m, [[0, 1, 2], [0, 4, 3]])
    assert_allclose(dataset.lags_s, [[nan, -0.1, 0.1], [nan, 0.2, -0.2]])


def test_powers_alone_keep_no_lags(tmp_path):
    dataset = log(tmp_path, "time,station,rssi", "1.0,a,-50", "1.1,b,-60", "3.0,a,-51", "3.1,b,-61")
    assert_array_equal(dataset.rssi_dbm, [[-50, -60], [-51, -61]])
    assert dataset.lags_s is None


def test_a_wide_table_names_each_rows_reference(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("A tdoa (m),B tdoa (m),C tdoa (m),reference\n0,1.5,2,A\n-1,0,4,B\n3,2,0,c\n")
    dataset = open_dataset(path, range_differences_m="* tdoa*")
    assert dataset.range_differences_m[1, 2] == 4 and dataset.references.max(axis=1).tolist() == [0, 1, 2]
    path.write_text(path.read_text().replace(",c", ",D"))
    with pytest.raises(InputError, match=r"'D' .* none of the stations"):
        open_dataset(path, range_differences_m="* tdoa*")


@pytest.mark.parametrize(
    "rows", [["1,2,1.0,1.5", "1,3,1.0,2.5", "2,2,3.0,4"], ["1,2.0,1,1.5", "1,3.0,1,2.5", "2,2.0,3,4"]]
)
def test_a_stations_number_is_the_same_with_a_decimal_point(tmp_path, rows):
    dataset = log(tmp_path, HEADER, *rows)
    assert_array_equal(dataset.range_differences_m, [[0, 1.5, 2.5], [nan, 4, 0]])
    assert_array_equal(dataset.references, [[0, 0, 0], [nan, 2, 2]])
    (tmp_path / "poses.csv").write_text("station,x,y\n1,10,0\n2,20,0")
    poses = read_poses(tmp_path / "poses.csv", [station.name for station in dataset.stations])
    assert poses.samples.tolist() == [0, 1]


def test_a_wide_tables_row_without_a_reference_is_left_out(tmp_path, caplog):
    dataset = log(
        tmp_path, "tdoa_1,tdoa_2,reference", "0,1.5,1.0", ",,", "3,,NaN", "4,0,2.0", range_differences_m="tdoa*"
    )
    assert_array_equal(dataset.range_differences_m, [[0, 1.5], [nan, nan], [nan, nan], [4, 0]])
    assert_array_equal(dataset.references, [[0, 0], [nan, nan], [nan, nan], [1, 1]])
    assert "1 differences have no reference" in caplog.text


def test_a_wide_table_warns_of_a_reference_whose_own_difference_is_not_0(tmp_path, caplog):
    log(tmp_path, "tdoa_1,tdoa_2,tdoa_3,reference", "2,0,1.5,1", "3,4,0,2", range_differences_m="tdoa*")
    assert "in 2 rows the reference's own difference is not 0" in caplog.text
