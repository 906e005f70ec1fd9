"""Runs on a Ray cluster of three nodes, and what breaks them."""

import os
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest
import s3fs

from semikhorn_dist import Dataset, SemiKhorn, Settings
from semikhorn_dist.cli import main
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan
from tests.actors.commands import Command, Gate, finished_blocks, needs_proc, summary_of
from tests.support import read_positions, save_table, small_scene


@pytest.fixture
def run(scene, nodes, tmp_path):
    def start(*flags, data=scene.data, out=tmp_path, env=None):
        return Command("run", data, "--out", out, *scene.flags, *nodes.flags, *flags, env=env)

    return start


def assert_unbroken(folder, scene):
    np.testing.assert_allclose(read_positions(folder / "positions.csv"), scene.positions, atol=1e-6)


def test_stations_wait_for_their_nodes_read_their_own_files_and_share_only_s3(run, scene, nodes, tmp_path):
    def save(station):
        np.savez(tmp_path / f"own-{station}.npz", csi=scene.csi[:, [station]])

    save(0), save(2)
    nodes.kill_station(1)
    bucket = s3fs.S3FileSystem(skip_instance_cache=True)
    bucket.mkdir("charts")
    out = tmp_path / "run"
    command = run("--station-files", 3, "--store", "s3://charts/a", data=tmp_path / "own-{station}.npz", out=out)
    assert command.process.stderr.readline().startswith("Waiting up to 120 s for a node with the resource or the file")
    save(1)
    nodes.add_station(1)
    said = command.ends()
    assert f"Placed station 1 on {socket.gethostname()} ({nodes.of_station[1].node_id[:8]})." in said

    assert_unbroken(out, scene)
    stations = summary_of(out)["stations"]
    assert [s["node_id"] for s in stations[:2]] == [nodes.of_station[b].node_id for b in (0, 1)]
    assert [s["threads"] for s in stations[:2]] == [1, 1]
    assert all(s["traffic"]["score"]["sent"] > 240**2 / 32 and s["seconds"] > 0 for s in stations)
    assert not (out / "store.zarr").exists()
    names = bucket.find("charts/a")
    assert any("/score-" in name for name in names) and not any("input" in name for name in names)
    Command("locate", out, scene.data, "--out", tmp_path / "new.csv").ends()
    assert np.median(np.abs(read_positions(tmp_path / "new.csv") - scene.positions)) < 1


@needs_proc
def test_killed_station_fusion_solver_and_node_change_nothing(run, scene, nodes, tmp_path):
    command, key = run(), scene.plan.key
    keys = key("features", 1), key("score", 0), key("merge"), key("solve")
    gates, kept = [Gate(command, tmp_path, each) for each in keys], {}
    for gate, kind in zip(gates, ("Station", "Station", "Fusion", "Solver"), strict=True):
        actor = gate.caught()
        assert kind in actor.cmdline()[0]
        kept = finished_blocks(tmp_path) | kept
        if gate is gates[0]:
            nodes.kill_station(1)
            nodes.add_station(1)
        else:
            actor.kill()
    command.ends()

    assert_unbroken(tmp_path, scene)
    assert len(kept) == 17 and kept.items() <= finished_blocks(tmp_path).items()
    assert summary_of(tmp_path)["stations"][1]["node_id"] == nodes.of_station[1].node_id


@needs_proc
def test_a_killed_driver_resumes_and_a_block_damaged_in_mid_run_is_made_again(run, scene, tmp_path, capsys):
    first = run()
    gate = Gate(first, tmp_path, scene.plan.key("merge"))
    actor = gate.caught()
    with pytest.raises(SystemExit, match="2"):
        main(["run", str(scene.data), "--out", str(tmp_path)])
    assert "Another run is at work" in capsys.readouterr().err
    first.process.kill()
    first.ends(-9)
    actor.wait(60)
    assert not (tmp_path / "positions.csv").exists()
    kept = finished_blocks(tmp_path)

    second = run()
    gate = Gate(second, tmp_path, scene.plan.key("solve"))
    gate.caught()
    damaged = scene.plan.key("measure", 2).replace("/", ".")
    (tmp_path / "store.zarr" / damaged / "coded" / "c" / "0").unlink()
    gate.open()
    second.ends()

    assert_unbroken(tmp_path, scene)
    assert [name for name, time in finished_blocks(tmp_path).items() if kept.get(name, time) != time] == [damaged]
    assert summary_of(tmp_path)["blocks"] == {"computed": 3, "reused": 16}


@needs_proc
def test_a_full_disk_gives_one_message_and_loses_nothing(run, scene, tmp_path):
    if os.geteuid() or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", tmp_path]).returncode:
        pytest.skip("needs the right to mount a small disk")
    try:
        out = tmp_path / "run"
        command = run(out=out)
        gate = Gate(command, out, scene.plan.key("merge"))
        gate.caught()
        with suppress(OSError):
            (tmp_path / "filler").write_bytes(bytes(2**25))
        gate.open()
        assert "No space left on device" in command.fails(1)
        (tmp_path / "filler").unlink()
        run(out=out).ends()
        assert_unbroken(out, scene)
        assert summary_of(out)["blocks"] == {"computed": 2, "reused": 16}
    finally:
        subprocess.run(["umount", "--lazy", tmp_path])


@needs_proc
def test_a_station_that_is_gone_ends_the_run_or_is_left_out(run, scene, nodes, tmp_path, capsys):
    command = run("--station-timeout", 10)
    frozen = Gate(command, tmp_path, scene.plan.key("score", 1)).caught()
    frozen.suspend()
    assert "station 1 has not answered for 10 s" in command.fails(1)
    with suppress(Exception):
        frozen.kill()
    kept = finished_blocks(tmp_path)

    # None of these three gets as far as the store, even though told to overwrite it.
    assert "token" in run("--overwrite", env={"RAY_AUTH_TOKEN": "0" * 64}).fails(2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert f"Nothing answers at {address}" in run("--overwrite", "--address", address).fails(1)
    assert "HOST:PORT" in run("--overwrite", "--address", "head").fails(2)
    assert finished_blocks(tmp_path) == kept and len(kept) >= 10

    (tmp_path / "store.zarr" / scene.plan.key("score", 1).replace("/", ".")).rmdir()
    command = run("--station-timeout", 10, "--skip-lost-stations")
    Gate(command, tmp_path, scene.plan.key("score", 1)).caught()
    nodes.kill_station(1)
    command.ends()
    expected = SemiKhorn().fit(scene.csi[:, [0, 2]], scene.anchors).positions_
    np.testing.assert_allclose(read_positions(tmp_path / "positions.csv"), expected, atol=1e-6)
    warning = "Station 1 was lost and is left out."
    assert warning in summary_of(tmp_path)["warnings"] and warning in (tmp_path / "report.html").read_text()


def test_a_station_whose_node_and_file_never_appear_is_named_or_left_out(run, scene, tmp_path):
    for station in range(3):
        np.savez(tmp_path / f"own-{station}.npz", csi=scene.csi[:, [station]])
    files = tmp_path / "own-{station}.npz"
    # Station 2 is found by its file, although no node can answer in so short a time.
    strict = run("--station-files", 4, "--station-timeout", 0.001, data=files, out=tmp_path / "run")
    assert "Station 3 has no node: within 0.001 s, none had the resource station:3 or the file" in strict.fails(1)
    flags = "--station-files", 4, "--station-timeout", 10, "--skip-lost-stations"
    assert "Station 3 was lost and is left out." in run(*flags, data=files, out=tmp_path / "run").ends()
    assert_unbroken(tmp_path / "run", scene)


def test_an_actors_start_is_not_silence(nodes, tmp_path):
    script = """
import sys, time
from semikhorn_actors.runtime import ray_session
with ray_session(sys.argv[1]):
    from semikhorn_actors.team.nodes import live_nodes
    from semikhorn_actors.team.on_ray import team_on_ray
    from semikhorn_dist import Settings
    from semikhorn_dist.parts.method import Method
    fusion = team_on_ray(sys.argv[2], [], 0, live_nodes(), 1, Method(Settings())).fusion
    answer, silences = fusion.ask("ping"), []
    while not answer.done():
        silences.append(fusion.silence())
        time.sleep(0.01)
    print(len(silences), max(silences))
"""
    polls, longest = subprocess.check_output([sys.executable, "-c", script, nodes.cluster.address, tmp_path]).split()
    assert int(polls) > 2 and float(longest) == 0


def test_actors_without_a_cpu_of_their_own_stand_where_they_are_put(nodes):
    script = """
import sys
from semikhorn_actors.runtime import ray_session
with ray_session(sys.argv[1]):
    import ray
    from semikhorn_actors.team.nodes import live_nodes
    from semikhorn_actors.team.on_ray import near

    @ray.remote(num_cpus=0)
    class Guest:
        def node(self):
            return ray.get_runtime_context().get_node_id()

    wanted = (live_nodes() * 3)[:6]
    guests = [Guest.options(**near(node)).remote() for node in wanted]
    print(sum(ray.get(guest.node.remote()) == node.id for guest, node in zip(guests, wanted)))
"""
    assert int(subprocess.check_output([sys.executable, "-c", script, nodes.cluster.address])) == 6


def test_a_store_that_a_node_cannot_see_is_named_before_any_work(run):
    # This filesystem lives in the driver's memory.
    message = run("--store", "memory://private").fails(2)
    assert f"The node {socket.gethostname()}" in message and "cannot see the store memory://private" in message


@needs_proc
def test_a_long_recordings_shards_are_tasks_and_a_lost_one_is_computed_again(run, scene, tmp_path):
    (config := tmp_path / "config.toml").write_text("key_samples = 100")
    csi, out = np.tile(scene.csi, (20, 1, 1, 1)), tmp_path / "run"
    np.savez(tmp_path / "long.npz", csi=csi)
    plan = Plan(Job.of(Dataset.from_array(csi), scene.anchors, Settings(key_samples=100)))
    command = run("--config", config, data=tmp_path / "long.npz", out=out)
    worker = Gate(command, out, plan.key("place", part=1)).caught()
    assert worker.name().startswith("ray::shard")
    worker.kill()
    command.ends()
    expected = SemiKhorn(key_samples=100).fit(csi, scene.anchors).positions_
    np.testing.assert_allclose(read_positions(out / "positions.csv"), expected, atol=1e-6)
    spent = summary_of(out)["cpu_seconds"]
    assert 0 < spent["steps"]["solve"] < spent["longest_chain"] < spent["total"]
    assert "Where the time went" in (out / "report.html").read_text()


def test_folds_are_tasks_and_neither_the_nodes_nor_a_lost_fold_change_the_positions(nodes, tmp_path):
    csi, anchors, _ = small_scene(0.05, users=800, walls=2)
    np.savez(tmp_path / "scene.npz", csi=csi)
    table = save_table(tmp_path / "anchors.csv", anchors.samples, anchors.positions)
    command = Command("run", tmp_path / "scene.npz", "--anchors", table, "--out", tmp_path / "run", *nodes.flags)

    def pieces():
        with suppress(psutil.Error):
            return [p for p in psutil.Process().children(recursive=True) if p.name().startswith("ray::piece")]

    command.until(pieces)[0].kill()
    command.ends()
    expected = SemiKhorn().fit(csi, anchors).positions_
    np.testing.assert_allclose(read_positions(tmp_path / "run" / "positions.csv"), expected, atol=1e-6)
