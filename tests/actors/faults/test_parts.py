"""A user's parts on a cluster whose nodes cannot see their file, with a GPU, and with stations that die."""

import json
import signal
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest

from semikhorn_dist import SemiKhorn
from tests.actors.commands import Command, living, needs_proc, summary_of
from tests.support import read_positions, rows_of

pytestmark = needs_proc

MINE = """
import os
import numpy as np
from helper import unit

def beams(links, width=16):
    return unit(np.abs(np.fft.fft(links.csi, width, axis=1)).mean(axis=2))

def cosine(rows, columns):
    return 1 - rows @ columns.T

class Halved:
    def encode(self, array):
        return array.astype("f2").tobytes()

    def decode(self, data):
        return np.frombuffer(data, "f2")

def summed(local, row_snr, column_snr):
    return local.sum(axis=0)

def weighted(chart, sharpness=1.0):
    weights = (chart.dissimilarity[:, chart.is_anchor] + 1e-3) ** -sharpness
    return weights @ chart.anchors[chart.is_anchor] / weights.sum(axis=1, keepdims=True)

def on_gpu(chart, gpu=True):
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "0"
    return weighted(chart, 4)
"""
PARTS = {"features": "beams", "distance": "cosine", "codec": "Halved", "fuse": "summed", "embed": "weighted"}
ROUNDS = """
import os, pathlib, signal
import numpy as np

def count(links, message):
    mark, fate = message
    links.state["count"] = links.state.get("count", 0) + 1
    if links.station == 1 and links.state["count"] == 3 and not pathlib.Path(mark).exists():
        pathlib.Path(mark).write_text(str(os.getpid()))
        os.kill(os.getpid(), fate)
    return links.state["count"]

def counting(stations, survey, mark, fate):
    for _ in range(5):
        counts = stations.map(count, (mark, fate))
    return np.tile([min(counts), len(counts)], (len(survey.anchors), 1))
"""


HERE = "/proc/self/cwd"
"""The command's own folder. On the nodes, this path leads elsewhere."""
NAMED = {kind: f"{HERE}/mine.py:{name}" for kind, name in PARTS.items()}


@pytest.fixture
def hidden(tmp_path, nodes, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    Path("helper.py").write_text("import numpy\nunit = lambda rows: rows / numpy.linalg.norm(rows, axis=1)[:, None]")


def flags_of(parts):
    return ["--method", "paper", *(f"--{kind}={name}" for kind, name in parts.items())]


def test_five_parts_run_and_are_tuned_on_nodes_that_never_see_their_file(scene, nodes, hidden, tmp_path):
    expected = SemiKhorn(method="paper", **NAMED).fit_predict(scene.csi, scene.anchors)
    Command("run", scene.data, *scene.flags, *flags_of(NAMED), *nodes.flags, "--out", tmp_path / "run").ends()
    np.testing.assert_allclose(read_positions(tmp_path / "run/positions.csv"), expected, atol=1e-3)
    assert len({line["node_id"] for line in summary_of(tmp_path / "run")["stations"]}) > 1

    (tmp_path / "search.toml").write_text("[search]\nsharpness = [2, 12]\nwidth = [8, 32]\n")
    flags = *flags_of(NAMED), "--config", tmp_path / "search.toml", "--trials", 4
    Command("tune", scene.data, *scene.flags, *flags, *nodes.flags, "--out", tmp_path / "study").ends()
    trials, best = rows_of(tmp_path / "study/trials.csv"), tomllib.loads((tmp_path / "study/best.toml").read_text())
    assert [trial["status"] for trial in trials] == ["completed"] * 4 and trials[0]["sharpness"] == "1.0"
    assert json.loads((tmp_path / "study/summary.json").read_text())["confirmed"] and best["params"]["sharpness"] >= 2
    assert best["embed"].endswith("mine.py:weighted")


def test_a_part_that_asks_for_a_gpu_gets_the_node_that_has_one(scene, nodes, hidden, tmp_path):
    def run(name):
        flags = flags_of(NAMED | {"embed": f"{HERE}/mine.py:on_gpu"})
        return Command("run", scene.data, *scene.flags, *flags, *nodes.flags, "--out", tmp_path / name).process

    assert "asks for a GPU, but Ray knows of none" in run("without").communicate(timeout=300)[1]
    node = nodes._add(num_cpus=1, num_gpus=1)
    try:
        assert (process := run("with")).communicate(timeout=300) and process.returncode == 0
        (tmp_path / "e.toml").write_text(
            f'seeds = 2\ndata.scene = {{ file = "{scene.data}", truth = "{scene.truth}", anchors = 30 }}\n'
            'methods.mine = { method = "paper", features = "mine.py:beams", embed = "mine.py:on_gpu" }'
        )
        Command("compare", f"{HERE}/e.toml", *nodes.flags, "--out", tmp_path / "out").ends()
    finally:
        nodes.cluster.remove_node(node)
    assert [row["status"] for row in rows_of(tmp_path / "out/results.csv")] == ["completed"] * 2
    assert sorted(path.name for path in tmp_path.glob("out/parts/*/*")) == ["helper.py", "mine.py"]


@pytest.mark.parametrize(("fate", "stations"), [(signal.SIGKILL, 3), (signal.SIGSTOP, 2)])
def test_a_method_begins_again_when_a_station_dies_or_hangs_between_its_rounds(scene, tmp_path, fate, stations):
    (tmp_path / "rounds.py").write_text(ROUNDS)
    params = "--param", f"mark={tmp_path}/mark", "--param", f"fate={fate.value}"
    flags = "--method", f"{tmp_path}/rounds.py:counting", *params, "--station-timeout", 5, "--skip-lost-stations"
    errors = Command("run", scene.data, *flags, "--out", tmp_path / "run").ends()
    assert ("Station 1 was lost" in errors) == (stations == 2)
    assert (read_positions(tmp_path / "run/positions.csv") == [5, stations]).all()
    assert int((tmp_path / "mark").read_text()) not in [process.pid for process in living(psutil.process_iter())]


def test_a_part_that_raises_on_ray_gets_one_message_with_its_own_traceback(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def mine(links):\n    return links.power[:, None] / int(links.station != 2) ** -1\n")
    run = Command("run", scene.data, "--method", "paper", "--features", "mine.py:mine", "--out", "run").process
    errors = run.communicate(timeout=300)[1]
    assert run.returncode == 2 and errors.count("Error: The") == errors.count("Traceback") == 1, errors
    assert "mine.py:mine failed at station 2:" in errors and "    return links.power" in errors
    assert "ray" not in errors[errors.index("Traceback") :].replace(str(Path.cwd()), "")
