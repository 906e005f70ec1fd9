"""The table of --odometry, as the dead reckoning at each sample."""

import numpy as np
import pytest
from numpy import nan, pi
from numpy.testing import assert_allclose

from semikhorn_dist import Dataset, InputError, open_dataset
from semikhorn_dist.cli import main
from semikhorn_dist.evidence.odometry import HAS_COMPASS, TRAVELLED, TURNED, X, Y
from semikhorn_dist.io.tables.odometry import read_odometry

HEADER = "time,forward_m,turn_rad"
OF_DEVICES = "time,device,forward_m,turn_rad"


def reckoned(tmp_path, *lines, seconds=(0, 2, 4), tracks=None):
    (tmp_path / "odometry.csv").write_text("\n".join(lines))
    dataset = Dataset((), ranges_m=np.ones((len(seconds or "123"), 3)), timestamps=seconds, tracks=tracks)
    return read_odometry(tmp_path / "odometry.csv", dataset)


def test_the_path_is_interpolated_at_the_samples_and_unknown_outside_the_rows(tmp_path, caplog):
    rows = ["3,3,0", "0,,", "1,2,0", f"2,0,{pi / 2}"]
    found = reckoned(tmp_path, HEADER, *rows, seconds=(-1, 0.5, 2, 3, 4))
    expected = [[nan] * 5, [1, 0, 0, 1, 0], [2, 0, pi / 2, 2, 0], [2, 3, pi / 2, 5, 0], [nan] * 5]
    assert_allclose(found, expected, atol=1e-12)
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "way", "turn", "metres", "radians"),
    [
        (HEADER, 3, 0.5, 3, 0.5),
        ("Time (s),Distance (cm),Turn (deg)", 300, 90, 3, pi / 2),
        ("t,forwardMm,turnDeg", 3000, -90, 3, -pi / 2),
        ("time,speed_m_s,turn_rate_rad_s", 3, 0.5, 6, 1),
        ("time,speed_mps,yaw_rate_deg_s", 3, 45, 6, pi / 2),
        ("time,Speed (km/h),Yaw rate (deg/s)", 3.6, 45, 2, pi / 2),
        ("time,speed_kmph,turn_rad", 3.6, 0.5, 2, 0.5),
        ("time,speed_mph,turn_rad", 10, 0.5, 8.9408, 0.5),
        ("time,Speed (mph),turn_rad", 10, 0.5, 8.9408, 0.5),
        ("time,forward_m,yaw_deg_s", 3, 45, 3, pi / 2),
    ],
)
def test_units_and_rates_give_metres_and_radians(tmp_path, header, way, turn, metres, radians):
    found = reckoned(tmp_path, header, "0,0,0", f"2,{way},{turn}", seconds=(0, 2))[1]
    assert_allclose(found, [metres * np.cos(radians / 2), metres * np.sin(radians / 2), radians, metres, 0])


def test_a_compass_gives_the_direction_and_may_wrap(tmp_path):
    found = reckoned(tmp_path, "time,forward_m,heading_deg", "0,0,170", "2,1,-170", "4,2,170")
    assert_allclose(found[:, [X, Y, HAS_COMPASS]], [[0, 0, 1], [-1, 0, 1], [-3, 0, 1]], atol=1e-12)
    assert_allclose(np.degrees(found[:, TURNED]), [170, 190, 170])


@pytest.mark.parametrize(("tracks", "names"), [(["cart", "van"], ["Cart", "VAN"]), ([7, 8], ["7.0", "8"])])
def test_each_device_has_its_own_rows(tmp_path, tracks, names):
    rows = [f"{time},{name},{way * time},0" for time in (0, 2) for name, way in zip(names, (1, 5), strict=True)]
    assert_allclose(reckoned(tmp_path, OF_DEVICES, *rows, seconds=(1, 1), tracks=tracks)[:, X], [1, 5])


@pytest.mark.parametrize(
    ("row", "travelled", "warning"),
    [
        (",a,1,0", 2, "1 rows have no 'time', and are left out"),
        ("2,a,,0", 2, "1 rows have no 'forward_m'"),
        ("2,a,1,n/a", 3, "1 rows have no 'turn_rad'"),
        ("2,<b>a</b>,1,0", 2, "1 rows are of devices that the data does not have, such as '<b>a</b>'"),
    ],
)
def test_what_is_lost_of_a_row_is_told(tmp_path, caplog, row, travelled, warning):
    found = reckoned(tmp_path, OF_DEVICES, "0,a,0,0", row, "4,a,2,0", tracks=[*"aaa"])
    assert found[-1, TRAVELLED] == travelled and warning in caplog.text


def test_each_devices_first_row_may_be_empty(tmp_path, caplog):
    found = reckoned(tmp_path, OF_DEVICES, "0,a,,", "4,a,2,0", "3,b,6,0", "1,b,,", tracks=[*"aba"])
    assert found[:, X].tolist() == [0, 3, 2] and not caplog.text


def test_a_table_that_covers_few_samples_is_told(tmp_path, caplog):
    assert_allclose(reckoned(tmp_path, HEADER, "1,0,0", "3,2,0")[:, X], [nan, 1, nan])
    assert "covers only 33%" in caplog.text


@pytest.mark.parametrize(
    ("lines", "data", "message"),
    [
        ([HEADER, "0,0,0", "4,1,0"], {"seconds": None}, "the data has no timestamps"),
        (["time,forward_m", "0,0", "4,1"], {}, "turn_rad or heading_deg"),
        (["time,forward_m,turn", "0,0,0", "4,1,0"], {}, "Call it turn_rad or turn_deg"),
        (["time,forward (yd),turn_rad", "0,0,0", "4,1,0"], {}, "is in 'yd', but its unit must be"),
        ([HEADER], {}, "no rows"),
        ([HEADER, "0,0,0", "4,far,0"], {}, "line 3: 'far' is not a number"),
        ([HEADER, "0,,0", "4,,0"], {}, "'forward_m' has no values"),
        (["time,forward_m,heading_deg", "0,0,", "4,1,"], {}, "'heading_deg' has no values"),
        ([HEADER, "100,0,0", "104,1,0"], {}, "times run from 100 to 104 s"),
        ([HEADER, "0,0,0", "4,1,0"], {"tracks": [*"aba"]}, "has 2 devices, but .* names none"),
        ([OF_DEVICES, "0,,0,0", "4,,1,0"], {"tracks": [*"aba"]}, "has 2 devices, but .* names none"),
        ([OF_DEVICES, "0,a,0,0", "4,b,1,0"], {}, "several devices, but the data names none"),
        ([OF_DEVICES, "0,b,0,0", "4,b,1,0"], {"tracks": [*"aaa"]}, "name the devices as the data does"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, lines, data, message):
    with pytest.raises(InputError, match=message):
        reckoned(tmp_path, *lines, **data)


def test_the_flag_puts_it_into_a_dataset_and_none_takes_it_out(tmp_path):
    log, table, stored = (str(tmp_path / name) for name in ("log.csv", "odometry.csv", "stored.zarr"))
    (tmp_path / "log.csv").write_text("time,station,range_m\n1,a,3\n1,b,4\n2,a,3\n2,b,5\n")
    (tmp_path / "odometry.csv").write_text(f"{HEADER}\n0,0,0\n4,8,0\n")
    with pytest.raises(SystemExit, match="0"):
        main(["convert", log, stored, "--odometry", table])
    assert_allclose(open_dataset(stored).odometry, [[2, 0, 0, 2, 0], [4, 0, 0, 4, 0]])
    assert open_dataset(stored, odometry="none").odometry is None


def test_a_bad_header_is_not_blamed_on_the_flags_of_other_tables(tmp_path):
    with pytest.raises(InputError, match=r"forward_m with turn_rad.*in a row above the numbers\.$"):
        reckoned(tmp_path, "time,left,right", "0,0,0", "4,1,1")


def test_a_row_that_was_saved_twice_counts_once(tmp_path, caplog):
    assert reckoned(tmp_path, HEADER, "0,0,0", "2,1,0", "2,1,0", "4,1,0")[-1, X] == 2 and not caplog.text


def test_a_running_total_is_not_added_up_again(tmp_path, caplog):
    rows = [f"{step / 10},{100 + step},0" for step in range(41)]
    assert reckoned(tmp_path, "time,distance,turn_rad", *rows)[-1, X] == 40 and "'distance' never falls" in caplog.text
