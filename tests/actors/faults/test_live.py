"""`serve` on Ray, with `replay` beside it."""

import json
import re
import sqlite3
from contextlib import closing
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil

from semikhorn_dist import Tracker, open_dataset
from semikhorn_dist.io.store.dataset import write_dataset
from tests.actors.commands import Command, living
from tests.support import errors_of, ranged_fit, ranged_walks, read_positions, room_fit


def test_the_service_outlives_its_actors_and_the_same_command_goes_on_after_a_kill(tmp_path):
    ranged_fit().save(tmp_path / "run")
    words = "serve", tmp_path / "run", "--port", 0, "--record", tmp_path / "heard", "--deadline-ms", 300
    server = Command(*words)
    try:
        url = re.findall(r"http://\S+", server.process.stdout.readline())[0]

        def get(route):
            return build_opener(ProxyHandler({})).open(url + route).read().decode()

        def replayed(seed):
            new, truth = ranged_walks(120, seed, devices=4)
            np.savez(
                tmp_path / "new.npz", ranges_m=new.ranges_m, timestamps=new.timestamps + 100 * seed, tracks=new.tracks
            )
            flags = "--speed", 15, "--delay-ms", 30, "--loss", 0.05, "--out", tmp_path / "tracked.csv"
            (command := Command("replay", tmp_path / "new.npz", "--to", url, *flags)).ends()
            assert (tmp_path / "tracked.csv").read_text().startswith("sample,x,y,radius90,latency_ms\n")
            return command.output, errors_of(read_positions(tmp_path / "tracked.csv"), truth)

        family = psutil.Process(server.process.pid).children(recursive=True)
        actors = [each for each in family if each.name().startswith("ray::LiveTrack")]
        assert actors
        for actor in actors:
            actor.kill()
        replayed(1)
        server.until(lambda: json.loads(get("health"))["starting_actors"] == 0)
        told, errors = replayed(2)
        assert "Latency" in told and np.isfinite(errors).mean() > 0.9 and np.nanmean(errors) < 0.6
        server.until(lambda: open_dataset(tmp_path / "heard").timestamps.max() == 229)
        # The history is written apart from the recording. Asking the service for it would force that write.
        with closing(sqlite3.connect(tmp_path / "heard" / "positions.sqlite")) as history:
            server.until(lambda: len(history.execute("SELECT 1 FROM positions WHERE time = 229").fetchall()) == 4)
        family = psutil.Process(server.process.pid).children(recursive=True)
    finally:
        server.process.kill()
    assert "was lost, and starts anew" in server.ends(-9)
    recorded = open_dataset(tmp_path / "heard")
    assert recorded.samples > 200 and 0.9 < np.isfinite(recorded.ranges_m).mean() < 0.99
    psutil.wait_procs(family, 30)
    assert not living(family)

    server = Command(*words, "--no-ray")
    try:
        url = re.findall(r"http://\S+", server.process.stdout.readline())[0]
        assert [each["time"] for each in json.loads(get("positions"))] == [229] * 4
        replayed(3)
        assert {each["time"] // 100 for each in json.loads(get("history?from=200"))} == {2, 3}
    finally:
        server.process.terminate()
    server.ends()
    assert open_dataset(tmp_path / "heard").samples > recorded.samples + 100


def test_stations_on_their_own_nodes_observe_there(nodes, tmp_path):
    fitted, new, truth = room_fit()
    fitted.save(tmp_path / "run")
    write_dataset(new, tmp_path / "new.zarr")
    server = Command("serve", tmp_path / "run", "--port", 0, "--deadline-ms", 300, *nodes.flags)
    try:
        url = re.findall(r"http://\S+", server.process.stdout.readline())[0]
        Command("replay", tmp_path / "new.zarr", "--to", url, "--speed", 8, "--out", tmp_path / "tracked.csv").ends()
        for node in nodes.of_station.values():
            raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
            assert any(each.name().startswith("ray::LiveStat") for each in raylet.children(recursive=True))
    finally:
        server.process.terminate()
    server.ends()
    errors = errors_of(read_positions(tmp_path / "tracked.csv"), truth)
    here = errors_of(Tracker(fitted).locate(new)[0], truth)
    assert np.isfinite(errors).mean() > 0.9 and np.nanmean(errors) < 1.2 * here.mean()
