"""Store a small run of each method in the current format: python -m tests.stored_runs.make"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from semikhorn_dist.io.block_store import FORMAT_VERSION
from tests.support import save_table, small_scene


def semikhorn(*arguments):
    subprocess.run([sys.executable, "-m", "semikhorn_dist", *arguments], check=True)


if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name(f"v{FORMAT_VERSION}")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # In this scene every stage of `auto` is kept, so the store holds every part of a model.
        csi, _, truth = small_scene(users=210, stations=2, antennas=4, scatterers=4, walls=2, seed=6)
        np.savez("old.npz", csi=csi[:200])
        np.savez("new.npz", csi=csi[200:])
        save_table(Path("anchors.csv"), range(40), truth[:40])
        Path("paper.toml").write_text('method = "paper"\npath = "sparse"\nperplexity = 8\n')
        Path("auto.toml").write_text('method = "auto"\n')
        for method in ("auto", "paper"):
            semikhorn("run", "old.npz", "--anchors", "anchors.csv", "--config", f"{method}.toml", "--out", method)
            semikhorn("locate", method, "new.npz", "--out", f"{method}.csv")
            shutil.rmtree(f"{method}/figures")
            Path(method, "report.html").unlink()
            summary = json.loads(Path(method, "summary.json").read_text())
            summary["stations"] = [station | {"node": "node"} for station in summary["stations"]]
            Path(method, "summary.json").write_text(json.dumps(summary))
        shutil.make_archive(str(archive), "zip")
