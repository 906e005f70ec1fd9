"""Tables with a row for each reading, and the published files that docs/readings.md has recipes for."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist import InputError, open_dataset
from semikhorn_dist.cli import main
from tests.support import SHARED, needs_shared


def log(tmp_path, text, **flags):
    (tmp_path / "log.csv").write_text(text)
    return open_dataset(tmp_path / "log.csv", **flags)


@pytest.mark.parametrize("flags", [{}, {"rssi": "rssi", "timestamps": "time", "tracks": "device"}])
def test_the_readings_of_a_round_become_one_sample_in_the_order_of_time(tmp_path, flags, caplog):
    rows = [
        f"{t + b / 100 + late},{tag},gw{b},{-50 - t - b}"
        for tag, late in (("b", 0.5), ("a", 0))
        for t in range(3)
        for b in (10, 2, 1)
    ]
    del rows[1]
    dataset = log(tmp_path, "\n".join(["time,device,station,rssi", *rows]), **flags)
    assert [station.name for station in dataset.stations] == ["gw1", "gw2", "gw10"] and not caplog.text
    assert dataset.tracks.tolist() == [*"ababab"] and (np.diff(dataset.timestamps) > 0).all()
    np.testing.assert_array_equal(dataset.rssi_dbm[:3], [[-51, -52, -60], [-51, np.nan, -60], [-52, -53, -61]])


@pytest.mark.parametrize(
    ("header", "time", "value", "table", "expected"),
    [
        ("timestamp_ms;Tag ID;Anchor;distanceMm", 1500, 2500, "ranges_m", 2.5),
        ("Time (s);MAC;BSSID;RTT (ns)", 1.5, 20, "ranges_m", 2.99792458),
        ("millis;user;locator;AoA [rad]", 1500, 1, "azimuths_deg", 57.29578),
        ("t;phone;ap;RSS_dBm", 1.5, -60, "rssi_dbm", -60),
    ],
)
def test_usual_names_and_units_need_no_flag(tmp_path, header, time, value, table, expected):
    dataset = log(tmp_path, f"{header}\n{time};d;s1;{value}\n{time};d;s2;{value}\n")
    np.testing.assert_allclose([*dataset.timestamps, *dataset.tables[table][0]], [1.5, expected, expected])
    assert dataset.tracks.tolist() == ["d"]


def test_a_row_of_units_and_names_in_another_case_change_nothing(tmp_path):
    dataset = log(
        tmp_path, "time,device,station,range_mm,aoa\nms,-,-,mm,rad\n0,Tag,A,500,0\n9,TAG,B,700,1\n999,tag,a,600,0"
    )
    assert dataset.tracks.tolist() == ["Tag", "Tag"] and dataset.timestamps[1] == 0.999
    np.testing.assert_allclose(dataset.ranges_m, [[0.5, 0.7], [0.6, np.nan]])
    assert dataset.azimuths_deg[0, 1] == pytest.approx(57.29578)


def test_a_packets_times_of_arrival_stay_together_when_a_station_misses_it(tmp_path):
    rows = [(0, "a", 10), (0, "b", 30), (1, "a", 7), (2, "b", 50), (2, "a", 90), (3, "a", 5), (3, "b", 6)]
    dataset = log(tmp_path, "time,station,toa_ns\n" + "\n".join(",".join(map(str, row)) for row in rows))
    np.testing.assert_allclose(1e9 * dataset.arrival_times_s, [[0, 20], [0, np.nan], [40, 0], [0, 1]], atol=1e-6)


def test_a_window_takes_medians_also_around_the_circle(tmp_path):
    text = "\n".join(f"{1670000000000 + 10 * n},x,{angle},7" for n, angle in enumerate((179, -179, -177, 10, 20)))
    dataset = log(tmp_path, text, columns="time,_,azimuth,station", window_ms=25)
    np.testing.assert_allclose(dataset.azimuths_deg[:, 0] % 360, [181, 15])
    np.testing.assert_allclose(dataset.timestamps - 1670000000, [0.01, 0.035], atol=1e-5)


@pytest.mark.parametrize(
    ("text", "flags", "fault"),
    [
        ("station,rssi\na,-50", {}, "none called time"),
        ("time,station,rssi\n1,a,loud", {}, "line 2: 'loud' is not a number"),
        ("1,a,-50,3", {"columns": "time,station,rssi"}, "4 cells stand under the 3 headings"),
        ("1,a,-50", {}, "--columns"),
        ("1,a,-50", {"columns": "time,_,rssi"}, "needs the columns time, station"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(tmp_path, text, flags, fault):
    with pytest.raises(InputError, match=fault):
        log(tmp_path, text, **flags)


def test_stations_that_read_in_bursts_get_a_note(tmp_path, caplog):
    log(tmp_path, "time,station,rssi\n" + "\n".join(f"{n},{n // 10},-50" for n in range(30)))
    assert "--window-ms" in caplog.text


@needs_shared
@pytest.mark.parametrize(
    ("name", "gist"),
    [
        ("intel_ftm", r"\d{3} samples, 10 stations, ranges, with true.*poses of 10 stations"),
        ("rtt_lecture", "1920 samples, 5 stations, powers, ranges, with true"),
        ("cnr_beacons", r"2\d\d samples, 4 stations, powers, azimuths, elevations.*16 anchors, x from 240 to 960"),
        ("uji_validation", "1111 samples, 520 stations, powers alone.*floors: 0, 1, 2, 3, 4"),
    ],
)
def test_the_manuals_recipes_read_the_published_files(name, gist, monkeypatch, capsys):
    manual = (Path(__file__).parents[3] / "docs" / "readings.md").read_text().replace("\\\n", " ")
    words = shlex.split(re.search(f"semikhorn run ({name}.*) --out", manual)[1])
    monkeypatch.chdir(SHARED / "raw")
    with pytest.raises(SystemExit, match="0"):
        main(["inspect", *words])
    assert re.search(gist, capsys.readouterr().out, re.DOTALL)


def test_a_name_in_another_case_or_with_a_stray_mark_is_the_same_device_or_station(tmp_path):
    rows = "0,cart,gate,1", "0,Cart.,dock,2", "1,cart:,Gate.,3", "1,cart.2,dock,4"
    (path := tmp_path / "log.csv").write_text("\n".join(("time,device,station,range", *rows)))
    dataset = open_dataset(path)
    assert dataset.tracks.tolist() == ["cart", "cart", "cart.2"]
    np.testing.assert_array_equal(dataset.ranges_m, [[2, 1], [np.nan, 3], [4, np.nan]])
