"""Times, tones, poses and repairs reach the actors as they reach the estimator."""

import re

import numpy as np
import pytest

import semikhorn_dist as sk
from tests.actors.commands import Command, summary_of
from tests.io.channels import noise
from tests.support import read_positions, save_table


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_stations_own_raw_files_give_the_librarys_positions_and_guard_the_resume(tmp_path):
    scene = sk.simulate(sk.Scenario(users=80, stations=2, antennas=4, snapshots=16, radius_m=10, height_m=1.5))
    csi = np.stack([station.values[:] for station in scene.stations], axis=1)
    csi[..., 8] = 1e3 * noise(1, 2, 4)
    extras = {"timestamps": np.arange(80.0), "frequencies_hz": 6.25e6 * np.arange(16)}
    for b in range(2):
        np.savez(tmp_path / f"{b}.npz", csi=csi[:, [b]], **extras)
    np.savez(tmp_path / "all.npz", csi=csi, **extras)
    anchors = sk.Anchors.draw(scene.positions, 0.3)
    poses = tmp_path / "stations.csv"
    poses.write_text("station,x,y\n1,{},{}\n".format(*scene.station_positions[1]))
    flags = ["--anchors", save_table(tmp_path / "a.csv", anchors.samples, anchors.positions), "--out", tmp_path / "run"]

    table = tmp_path / "a.csv"
    table.write_text(table.read_text().replace("x,y", "x (ft),y (ft)"))

    run = Command("run", tmp_path / "{station}.npz", "--station-files", 2, "--stations", poses, *flags)
    assert "1 of 16 tones hold junk" in run.ends() and "tones hold junk" in summary_of(tmp_path / "run")["warnings"][0]
    for text in (run.output, (tmp_path / "run/report.html").read_text()):
        assert re.search(r"\d ft\b", text) and not re.search(r"\d m\b", text)
    dataset = sk.open_dataset(tmp_path / "all.npz")
    fit = sk.SemiKhorn().fit(dataset, sk.read_anchors(tmp_path / "a.csv"), poses=poses)
    np.testing.assert_allclose(read_positions(tmp_path / "run/positions.csv"), fit.positions_, atol=1e-4)
    np.testing.assert_allclose(sk.SemiKhorn.load(tmp_path / "run").predict(dataset), fit.predict(dataset), atol=1e-4)

    changed = Command("run", tmp_path / "all.npz", "--timestamps", "none", "--frequencies-hz", "none", *flags).fails(2)
    assert "other timestamps or tracks and poses of the stations and tones at station 0" in changed
