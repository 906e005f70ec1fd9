"""Ordinary logs that could be misread: each is read rightly, or gets a message with its line or its column."""

import csv
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semikhorn_dist import InputError, open_dataset, read_anchors
from semikhorn_dist.io.tables.names import spelling
from semikhorn_dist.io.tables.points import read_poses
from semikhorn_dist.io.tables.positions import added_columns, format_positions
from semikhorn_dist.io.text import plain
from tests.support import STATIONS, distances, stroll

HEADER = "time,station,range_m"
RANGES = (distances(stroll(400), STATIONS[:4]) + np.random.default_rng(0).normal(0, 0.1, (400, 4))).round(2)
ROWS = [(step / 2, f"gate{b}", RANGES[step, b]) for step in range(100) for b in range(4)]
ELSEWHERE = [(step / 2 + 0.2, f"gate{b}", RANGES[150 + step, b]) for step in range(100) for b in range(4)]


def saved(path, header, rows, delimiter=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows([header.split(","), *rows])
    return path


@pytest.fixture
def read(tmp_path):
    return lambda header, rows, **flags: open_dataset(saved(tmp_path / "log.csv", header, rows), **flags)


@pytest.mark.parametrize(
    "rows",
    [
        ROWS[::-1],
        ROWS[200:] + ROWS[:200],
        ROWS[:300] + ROWS[100:],
        sorted(ROWS, key=lambda row: row[1]),
        sorted(ROWS, key=lambda row: str(row[0])),
        sorted(ROWS, key=lambda row: row[0] % 1.5),
        sorted(ROWS, key=lambda row: row[0] + 9 * (row[1] == "gate2")),
        [ROWS[row] for row in np.random.default_rng(0).permutation(400)],
    ],
    ids=["reversed", "swapped", "overlapping", "by station", "as text", "by channel", "late", "shuffled"],
)
def test_the_order_of_the_rows_changes_nothing(read, caplog, rows):
    np.testing.assert_array_equal(read(HEADER, rows).ranges_m, RANGES[:100])
    assert not caplog.text


@pytest.mark.parametrize("order", [lambda row: 0, lambda row: row[1]], ids=["by time", "by station"])
def test_a_clock_that_restarts_keeps_its_recordings_apart(read, caplog, order):
    dataset = read(HEADER, sorted(ROWS + ELSEWHERE, key=order))
    np.testing.assert_array_equal(dataset.ranges_m, np.vstack([RANGES[:100], RANGES[150:250]]))
    assert re.search(r"line [14]02: the time goes back to 0.2 s.* 1,000 s are added", caplog.text)


def test_so_does_a_wide_table_and_odometry_is_refused(read, tmp_path, caplog):
    rows = [(step % 100 / 2, *RANGES[step]) for step in range(200)]
    assert (np.diff(read("timestamp,a1,a2,a3,a4", rows, ranges_m="a*").timestamps) > 0).all()
    assert "line 102: the time goes back" in caplog.text
    wheels = saved(tmp_path / "wheels.csv", "time,forward_m,turn_rad", [(*row[:2], 0) for row in rows])
    with pytest.raises(InputError, match="line 102: the time goes back"):
        read(HEADER, ROWS, odometry=wheels)


@pytest.mark.parametrize("failed", [lambda row: 0.5, lambda row: RANGES[150 + row // 2, 0]], ids=["fixed", "wild"])
@pytest.mark.parametrize(("heading", "marks"), [("valid", "10"), ("rttStatus", ("OK", "FAIL"))])
def test_a_column_that_marks_failed_readings_is_named_if_they_are_off(read, caplog, heading, marks, failed):
    marked = [(*row, marks[number % 7 == 3]) for number, row in enumerate(ROWS)]
    read(f"{HEADER},{heading}", marked)
    assert not caplog.text
    read(f"{HEADER},{heading}", [(*r[:2], failed(n), r[3]) if n % 7 == 3 else r for n, r in enumerate(marked)])
    (message,) = caplog.messages
    assert re.search(f"line 5: the column '{heading}' is not used.* where it is '{marks[1]}'", message)


def test_a_terminals_colours_are_dropped_and_a_hexadecimal_prefix_is_noticed(read, caplog):
    coloured = [(t, f"\x1b[1;32m{name}\x1b[0m" if t > 20 else name, value) for t, name, value in ROWS]
    np.testing.assert_array_equal(read(HEADER, coloured).ranges_m, RANGES[:100])
    assert not caplog.text
    read(HEADER, [(t, "0x" * (t > 20) + f"ab0{name[-1]}", value) for t, name, value in ROWS])
    assert "'0xab00' and 'ab00' count as two names" in caplog.text


@pytest.mark.parametrize("line", [1, 3, 200])
def test_a_zero_byte_is_named_with_its_line(tmp_path, line):
    lines = saved(path := tmp_path / "log.csv", HEADER, ROWS).read_text().splitlines()
    lines[line - 1] += "\0"
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {line} holds a zero byte"):
        open_dataset(path)


def both(delay):
    return sorted([(*row, "a") for row in ROWS] + [(time - 0.2 + delay, *rest, "b") for time, *rest in ELSEWHERE])


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        (f"{HEADER},asset", both(0), "line 3: the station 'gate0' reads twice.*--tracks asset"),
        (f"{HEADER},asset", both(0.2), "'asset' is not used, but the readings jump.*--tracks asset"),
        (HEADER, [(time // 10, *rest) for time, *rest in ROWS], "line \\d+: .* reads twice.*times were rounded"),
        (
            HEADER,
            [(t + 3600 * (b == "gate2"), b, r) for t, b, r in ROWS],
            "line 4: .*'gate2' overlap no.*3,600 s after",
        ),
        (HEADER, [(int(1000 * time), *rest) for time, *rest in ROWS], "every 500 s.*time_ms"),
        (f"{HEADER},rssi_avg", [(*row, -50) for row in ROWS], "'rssi_avg' is not used.*--rssi rssi_avg"),
        (f"{HEADER},speed,heading", [(*row, 1, 2) for row in ROWS], "'speed' and 'heading'.*--odometry"),
        (f"{HEADER},tag", [(*row, "a" * (n < 8)) for n, row in enumerate(ROWS)], "line 10: 'tag' is empty"),
        (f"{HEADER},floor", [(*row, row[0] // 30) for row in ROWS], "'floor' is not used"),
        (HEADER, [*ROWS, (50, "ga")], "line 402: the last line is cut short"),
        (HEADER, [*ROWS[:8], (1, "ga"), *ROWS[8:]], "line 10: the row is cut short at 'ga'"),
        ("time,range,station", [*((t, r, b) for t, b, r in ROWS), (50, 3, "ga")], "line 402: .* cut short at 'ga'"),
        (HEADER, [*ROWS, (50, "NaN", 3)], "line 402: the row has no time or no station"),
    ],
)
def test_what_looks_misread_gets_one_message(read, caplog, header, rows, message):
    assert len(read(header, rows).stations) == 4
    assert len(caplog.messages) == 1 and re.search(message, caplog.text)


def test_further_columns_of_a_healthy_log_get_none(read, caplog):
    rows = [(*row, n, 37 + n % 3, row[1].upper(), f"mac-{row[1]}", row[2] // 10) for n, row in enumerate(ROWS)]
    dataset = read(f"{HEADER},seq,channel,ssid,mac,grade", rows)
    assert dataset.samples == 100 and dataset.tracks is None and not caplog.text


@pytest.mark.parametrize("names", ["gateway_mac,mac,device_name", "Anchor Name,tagAddress,_", "ap,Tag Name,_"])
def test_a_role_may_be_followed_by_what_identifies_it(read, names):
    dataset = read(f"time,range,{names}", [(t, r, b, tag, "same") for t, b, r, tag in both(0)])
    assert len(dataset.stations) == 4 and {*dataset.tracks} == {"a", "b"}


def test_a_column_of_dates_is_the_time_whatever_it_is_called(read):
    assert read(",ap,rssi,mac", [("1970-01-02 00:00:01", "gate", -50, "00:11:22:33:44:55")]).timestamps == [86401]


def test_the_times_show_the_decimal_mark_of_the_ranges(tmp_path):
    assert open_dataset(saved(tmp_path / "a.csv", HEADER, [("0.5", "gate", "1.234")], ";")).ranges_m == [[1.234]]
    with pytest.raises(InputError, match="thousands separator"):
        open_dataset(saved(tmp_path / "a.csv", HEADER, [("0,5", "gate", "1.234")], "\t"))


def test_a_mark_is_quoted_as_the_file_has_it(read):
    rows = [(time, name, 65535 if n % 50 == 7 else round(100 * r)) for n, (time, name, r) in enumerate(ROWS)]
    with pytest.raises(InputError, match=r"'range_cm' is 65535 for sample 1, as on line 9.*--unheard 65535\."):
        read("time,station,range_cm", rows)
    assert np.isnan(read("time,station,range_cm", rows, unheard=65535).ranges_m).sum() == 8


def test_a_name_may_begin_as_a_comment_does(read, tmp_path, caplog):
    rows = [(name, 0, "gate", 3) for name in ("#1", "cart", "#cart")]
    dataset = read("device,time,station,range", [("# a remark",), *rows])
    assert {*dataset.tracks} == {"#1", "cart"} and "line 5: rows that begin with #" in caplog.text
    assert read_anchors(saved(tmp_path / "a.csv", "device,time,x,y", [("#1", 0, 1, 2)]), dataset).samples == [0]
    assert read_poses(saved(tmp_path / "p.csv", "station,x,y", [("#2", 1, 2), ("#0", 3, 4)]), ["#1", "#2"]).samples == [
        1
    ]


def test_poses_find_their_stations_however_they_are_spelt_and_skip_a_silent_one(tmp_path, caplog):
    rows = [("aabb", 0, 0), ("yard", 1, 0), ("1e5", 2, 0)]
    poses = read_poses(saved(tmp_path / "poses.csv", "station,x,y", [*rows, (1, 3, 0)]), ["1E5", "AA:BB", "1.00e+00"])
    assert (
        poses.positions[:, 0].tolist() == [2, 0, 3] and "line 3: the data has no station called 'yard'" in caplog.text
    )


NAMES = st.text("=+-@#'\";,. 017aÜ²–＝", min_size=1, max_size=5).filter(lambda name: name == name.strip())


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(st.lists(NAMES, min_size=1, max_size=4, unique_by=spelling), st.sampled_from(",;\t"))
def test_names_reach_the_results_unchanged_and_are_no_formulas(tmp_path_factory, names, delimiter):
    rows = [(time, "gate", 3, name) for time, name in enumerate(names)]
    dataset = open_dataset(saved(tmp_path_factory.getbasetemp() / "names.csv", f"{HEADER},device", rows, delimiter))
    assert dataset.tracks.tolist() == names
    blank = np.zeros(len(names))
    added = added_columns(("device", "floor"), dataset, blank, names)
    text = format_positions(np.zeros((len(names), 2)), blank, blank, added=added)
    cells = [row["device"] for row in csv.DictReader(io.StringIO(text)) if row["floor"] == row["device"]]
    assert len({*cells}) == len(names)
    for cell, name in zip(cells, names, strict=True):
        assert cell == name or (cell == f"'{name}" and plain(name).lstrip("' ")[0] in "=+-@")
        assert plain(cell)[0] not in "=+-@" or np.isfinite(float(cell))


@pytest.mark.parametrize(("one", "other"), [("07", "7"), ("02:AB:CD", "02-ab-cd"), ("02:AB:CD", "02ABCD")])
def test_two_spellings_of_one_station_or_device_are_named(read, caplog, one, other):
    read(HEADER, [(t, (one if t < 25 else other) if b == "gate0" else b, value) for t, b, value in ROWS])
    read(f"{HEADER},device", [(*row, other if row[1] == "gate3" else one) for row in ROWS])
    told = [record.message for record in caplog.records if "count as two names" in record.message]
    assert [re.findall(r"line (\d+)", each) for each in told] == [["202"], ["5"]]
    assert all(repr(one) in each and repr(other) in each for each in told)


def test_like_names_that_read_side_by_side_are_two(read, caplog):
    names = {"gate0": "1-11", "gate1": "11-1", "gate2": "-1", "gate3": "1"}
    assert len(read(HEADER, [(t, names[b], value) for t, b, value in ROWS]).stations) == 4 and not caplog.text


def test_a_stray_line_with_a_colon_is_the_one_that_is_named(read):
    with pytest.raises(InputError, match="line 102: 'rst:0x1"):
        read(HEADER, [*ROWS[:100], ("rst:0x1 (POWERON_RESET)", "boot:0x13"), *ROWS[100:]])
