"""Work without Ray."""

import subprocess
import sys
from concurrent.futures import Future

import numpy as np
import pytest

from semikhorn_actors.pipeline import Pipeline, StationLost, TaskFailed
from semikhorn_actors.team.here import team_here
from semikhorn_dist.cli import main
from semikhorn_dist.data import Dataset
from semikhorn_dist.io.station_source import StationSource
from tests.actors.commands import summary_of
from tests.support import command, read_positions

WITHOUT_RAY = "import sys; sys.modules['ray'] = None; from semikhorn_dist.cli import main; main()"


def test_no_ray_gives_the_same_files_and_positions_and_resumes_from_the_stations_own_files(scene, tmp_path):
    out = tmp_path / "run"
    flags = [*map(str, ("--out", out, *scene.flags, "--no-ray"))]
    subprocess.run([sys.executable, "-c", WITHOUT_RAY, "run", scene.data, *flags], check=True)
    np.testing.assert_allclose(read_positions(out / "positions.csv"), scene.positions, atol=1e-6)
    keys = [task.key.replace("/", ".") for tasks in scene.plan.rounds() for task in tasks]
    assert {path.name for path in (out / "store.zarr").iterdir()} == {*keys, "zarr.json"}
    assert (out / "report.html").exists() and all(station["bytes_sent"] for station in summary_of(out)["stations"])

    for station in range(3):
        np.savez(tmp_path / f"own-{station}.npz", csi=scene.csi[:, [station]])
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["run", str(tmp_path / "own-{station}.npz"), "--station-files", "3", *flags])
    assert summary_of(out)["blocks"] == {"computed": 0, "reused": len(keys)}


@pytest.fixture
def team(scene, tmp_path):
    opened = dict(enumerate(Dataset.from_array(scene.csi).stations))
    return team_here(str(tmp_path), [StationSource("", number) for number in opened], opened)


def failure(team, job):
    pipeline = Pipeline(team)
    work = pipeline.start(job)
    while not pipeline.advance():
        pass
    return work.error


def test_of_the_stations_that_share_an_actor_only_the_one_that_kills_it_is_lost(team, scene):
    host, answer = team.stations[0], team.stations[0].ask
    death = Future()
    death.set_exception(OSError())
    host.ask = lambda name, job, tasks, *more: (
        death if any(task.station == 1 for task in tasks) else answer(name, job, tasks, *more)
    )
    error = failure(team, scene.plan.job)
    assert isinstance(error, StationLost) and error.number == 1


def test_a_crash_names_its_station(team, scene):
    team.stations[2].actor._opened[2] = None
    error = failure(team, scene.plan.job)
    assert isinstance(error, TaskFailed) and "station 2 failed in" in str(error) and "AttributeError" in str(error)


def test_the_flags_of_the_fronthaul_reach_the_run(scene, tmp_path):
    flags = "--method", "central", "--embed", "nearest", "--bytes-per-link", 30, "--lose-stations", 1, "--no-ray"
    assert command("run", scene.data, *scene.flags, *flags, "--out", tmp_path) == 0
    summary = summary_of(tmp_path)
    assert [[*line["traffic"]] for line in summary["stations"]] == [["forward"]] * 2
    assert all(25 < line["bytes_per_link"] <= 30 for line in summary["stations"])
    assert summary["seconds"]["fronthaul"] == 0 and summary["slowest_station"] is None
