import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from semikhorn_dist.cli import main
from tests.io.channels import noise


@pytest.fixture
def inspect(capsys):
    def inspect(*arguments, code=0):
        with pytest.raises(SystemExit) as ended:
            main(["inspect", *map(str, arguments)])
        assert ended.value.code == code
        return "".join(capsys.readouterr())

    return inspect


def test_data_shows_each_station_and_the_warnings(tmp_path, inspect):
    panel = noise(10, 6, 4)
    panel[:2] = 0
    np.savez(tmp_path / "a.npz", **{"bs1[red]": panel, "bs2\x1b": np.zeros((10, 3, 1))})
    (tmp_path / "a.csv").write_text("sample,x,y\n2,0,0\n3,1,1\n4,2,2\n")
    flags = ["--csi", "bs*", "--axes", "sample,antenna,tone", "--array-rows", "2,1"]
    text = inspect(tmp_path / "a.npz", *flags, "--anchors", tmp_path / "a.csv")
    assert "10 samples, 2 stations, 3 to 6 antennas" in text
    assert "bs1[red]  csi: sample 10, antenna 6 (2x3), snapshot 4  80.0 %" in text
    assert "is dead" in text and "on one line" in text and "\x1b" not in text


def test_a_run_shows_its_gist(tmp_path, inspect):
    (tmp_path / "store.zarr").mkdir()
    assert "has not finished" in inspect(tmp_path, code=2)
    summary = {
        "settings": {"method": "paper"},
        "metrics": {"mean_error": 1.2345},
        "validation": None,
        "convergence": {"converged": False},
        "warnings": ["Station 2 was left out."],
    }
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    text = inspect(tmp_path)
    for line in (
        "method paper",
        "Metrics: mean error 1.23",
        "Converged: no",
        "Warning: Station 2 was left out.",
    ):
        assert line in text


def test_a_missing_file_is_named(tmp_path, inspect):
    assert "absent.mat: No such file" in inspect(tmp_path / "absent.mat", code=2)


def test_every_column_of_every_table_shows_how_it_was_read(tmp_path, inspect):
    (tmp_path / "log.csv").write_text("Date,Time,Tag,ap,distanceMm,seq\n31.1.2024,9:05:03,cart,gate,1500,7\n")
    (tmp_path / "poses.csv").write_text("station,x_cm,y_cm,note\ngate,1,2,high\n")
    text = inspect(tmp_path / "log.csv", "--stations", tmp_path / "poses.csv")
    rows = {cells[0]: cells[-1] for line in text.splitlines() if len(cells := re.split("  +", line)) == 3}
    assert rows.items() >= {"Date": "the date of the time", "Time": "time, as dates", "Tag": "device"}.items()
    assert rows.items() >= {"distanceMm": "ranges, in mm", "seq": "not used", "x_cm": "x, in cm"}.items()
    assert rows["note"] == "not used" and "for 1 sample over 0 s from 2024-01-31 09:05:03 UTC" in text


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,station,range_m\n1,Zoë,3\n2,Zoë,4\n", encoding="utf-8")
    command = [sys.executable, "-m", "semikhorn_dist", "inspect", log]
    shown = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True, check=True)
    assert rb"Zo\xeb" in shown.stdout
