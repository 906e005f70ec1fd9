"""Surveys by time, floors, and stations that have numbers for names."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Dataset, InputError, read_anchors
from semikhorn_dist.io.tables.points import read_points, read_poses

ONE = Dataset.from_array(np.full((10, 2), -50.0), "rssi_dbm", timestamps=100 + np.arange(10) / 2)
TWO = replace(ONE, timestamps=100.0 + np.arange(10) // 2, tracks=np.array([*"ab"] * 5))


def read(tmp_path, text, dataset=ONE):
    (tmp_path / "survey.csv").write_text(text)
    return read_anchors(tmp_path / "survey.csv", dataset)


@pytest.mark.parametrize(
    "text",
    [
        "time,x,y\n100.6,1,2\n103,3,4",
        "id,timestamp,x,y\n1,100.6,1,2\n2,103,3,4",
        "time_ms,x,y\n103000,3,4\n100500,1,2\n100700,9,9",
        "sample,time,x,y\n1,7,1,2\n6,8,3,4",
        "index,time,x,y\n6,7,3,4\n1,8,1,2",
    ],
)
def test_a_moment_is_the_nearest_sample_unless_the_table_numbers_its_samples(tmp_path, text):
    found = read(tmp_path, text)
    assert found.samples.tolist() == [1, 6] and found.positions.tolist() == [[1, 2], [3, 4]]


def test_a_sample_between_two_close_moments_of_its_device_lies_between_their_positions(tmp_path):
    text = "time;device;x;y\n100,8;a;0,5;0\n100,9;b;50;50\n101,6;a;4,5;8\n104,1;a;7;7"
    found = read(tmp_path, text, TWO)
    assert found.samples.tolist() == [2, 3, 4, 8]
    np.testing.assert_allclose(found.positions, [[1.5, 2], [50, 50], [4.5, 8], [7, 7]])


@pytest.mark.parametrize(("end", "is_doubted"), [(107, False), (120, True)])
def test_a_truth_may_outlast_the_data_unless_most_of_it_does(tmp_path, caplog, end, is_doubted):
    (tmp_path / "truth.csv").write_text("time,x,y\n" + "".join(f"{time},{time},0\n" for time in range(100, end)))
    read_points(tmp_path / "truth.csv", ONE, is_truth=True)
    assert ("check the clocks" in caplog.text) == is_doubted


def test_a_stay_covers_the_samples_of_its_device(tmp_path, caplog):
    found = read(tmp_path, "time,until,device,x,y\n101,103,b,1,2\n104,,a,3,4\n500,,a,5,6", TWO)
    assert found.samples.tolist() == [3, 5, 7, 8] and "1 rows, from line 4" in caplog.text


@pytest.mark.parametrize(
    ("text", "dataset", "fault"),
    [
        ("time,x,y\n101,1,2", TWO, "Add a column called device"),
        ("time,device,x,y\n101,c,1,2", TWO, "no device 'c'"),
        ("time,x,y\n1,1,2\n2,3,4", ONE, "1.000 to 2.000 s, and the data from 100.000"),
        ("time,until,x,y\n102,101,1,2", ONE, "line 2: the stay ends before"),
        ("id,time,x,y\n1,101,1,2\n2,102,3,4", replace(ONE, timestamps=None), "--timestamps"),
        ("sample,x,y,floor\n0,1,2,1\n1,1,2,2\n2,1,2,", ONE, "sample 2 has no floor"),
    ],
)
def test_a_survey_that_leaves_doubt_is_refused(tmp_path, text, dataset, fault):
    with pytest.raises(InputError, match=fault):
        read(tmp_path, text, dataset)


@pytest.mark.parametrize(
    ("cells", "floors"),
    [(["1", "01", "1.0", "-2"], [1, 1, 1, -2]), (["Ground", "ground", "2"], ["Ground", "Ground", "2"])],
)
def test_floors_are_numbers_or_names(tmp_path, cells, floors):
    found = read(tmp_path, "sample,x,y,Floor\n" + "\n".join(f"{n},0,{n},{cell}" for n, cell in enumerate(cells)))
    assert found.floors.tolist() == floors


@pytest.mark.parametrize(("called", "xs"), [([3, 1, 2], [1, 2, 0]), ([0, 1, 2], [0, 1, 2]), ([3, 2, 1, 9], [2, 1, 0])])
def test_numbers_that_are_the_stations_names_count_as_names(tmp_path, called, xs):
    (tmp_path / "poses.csv").write_text("station,x,y\n" + "\n".join(f"{name},{x},0" for x, name in enumerate(called)))
    assert read_poses(tmp_path / "poses.csv", ["1", "2", "3"]).positions[:, 0].tolist() == xs
