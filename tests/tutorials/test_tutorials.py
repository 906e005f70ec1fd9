"""The tutorials, followed as a reader would: each file is saved, and the commands are given to one shell."""

import csv
import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

PAGES = Path(__file__).parents[2] / "docs" / "tutorials"


def follow(name, folder):
    """Returns what the commands print."""
    commands = []
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", (PAGES / name).read_text(), re.DOTALL | re.MULTILINE):
        if language == "sh":
            commands.append(text)
        else:
            (folder / re.match(r"# (\S+)\n", text)[1]).write_text(text)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    script = "".join(commands).replace(":8000", f":{port}").replace("semikhorn serve", f"semikhorn serve --port {port}")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with (folder / "printed").open("w") as printed:
        shell = subprocess.Popen(
            ["bash", "-ec", script], cwd=folder, env=environment, stdout=printed, stderr=printed, start_new_session=True
        )
        try:
            shell.wait(1200)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)
    text = (folder / "printed").read_text()
    assert shell.returncode == 0 and "Warning" not in text, text
    return text


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_from_a_log_or_csi_to_a_map(tmp_path):
    follow("map.md", tmp_path)
    time, x, y = np.array(
        [[row[k] for k in ("time", "x", "y")] for row in rows(tmp_path / "runs/cart/positions.csv")], float
    ).T
    assert np.hypot(x - 10 - 7 * np.sin(time / 10), y - 6 - 4 * np.sin(time / 5)).mean() < 0.15
    assert json.loads((tmp_path / "runs/site/summary.json").read_text())["validation"]["expected_error"] < 0.5
    assert len(rows(tmp_path / "today.csv")) == 100


def test_from_an_idea_to_a_figure(tmp_path):
    follow("idea.md", tmp_path)
    named = re.findall(r"^\| `(\S+)` \|", (PAGES / "idea.md").read_text(), re.MULTILINE)
    assert len(named) == 4 and all((tmp_path / "runs/idea" / name).exists() for name in named)
    assert [row["status"] for row in rows(tmp_path / "runs/idea/results.csv")] == ["completed"] * 18


def test_from_a_site_file_to_a_live_map(tmp_path):
    printed = follow("live.md", tmp_path)
    assert np.mean([bool(row["x"]) for row in rows(tmp_path / "tracked.csv")]) > 0.9
    cart = json.loads(re.search(r'\{[^{}]*"device": ?"cart"[^{}]*\}', printed)[0])
    assert np.hypot(cart["x"] - 5, cart["y"] - 4) < 1.5
