"""Store small runs or a study in the current format: python -m tests.released.store run|study"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from semikhorn_dist.io.store.blocks import FORMAT_VERSION
from tests.support import save_table, small_scene


def semikhorn(*arguments):
    subprocess.run([sys.executable, "-m", "semikhorn_dist", *arguments], check=True)


def drop_pictures(folder):
    shutil.rmtree(f"{folder}/figures")
    Path(folder, "report.html").unlink()


def store_runs(csi, truth):
    np.savez("new.npz", csi=csi[200:])
    Path("paper.toml").write_text('method = "paper"\npath = "sparse"\nperplexity = 8\n')
    Path("auto.toml").write_text('method = "auto"\n')
    for method in ("auto", "paper"):
        semikhorn("run", "old.npz", "--anchors", "anchors.csv", "--config", f"{method}.toml", "--out", method)
        semikhorn("locate", method, "new.npz", "--out", f"{method}.csv")
        drop_pictures(method)
        summary = json.loads(Path(method, "summary.json").read_text())
        summary["stations"] = [station | {"node": "node"} for station in summary["stations"]]
        Path(method, "summary.json").write_text(json.dumps(summary))


def store_study(csi, truth):
    save_table(Path("truth.csv"), range(200), truth[:200])
    semikhorn("tune", "old.npz", "--anchors", "anchors.csv", "--trials", "3", "--out", "study")
    drop_pictures("study")
    # A run with truth has the keys of `metrics` too.
    semikhorn("run", "old.npz", "--anchors", "anchors.csv", "--truth", "truth.csv", "--out", "scored")
    Path("metrics.json").write_text(json.dumps(json.loads(Path("scored/summary.json").read_text())["metrics"]))
    shutil.rmtree("scored")


if __name__ == "__main__":
    kind = sys.argv[1]
    archive = Path(__file__).resolve().with_name(f"{kind}-v{FORMAT_VERSION}")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # In this scene every stage of `auto` is kept, so the store holds every part of a model.
        csi, _, truth = small_scene(users=210, stations=2, antennas=4, scatterers=4, walls=2, seed=6)
        np.savez("old.npz", csi=csi[:200])
        save_table(Path("anchors.csv"), range(40), truth[:40])
        {"run": store_runs, "study": store_study}[kind](csi, truth)
        shutil.make_archive(str(archive), "zip")
