"""Store small examples in the current format: python -m tests.released.store run|study|estimator|powers|sweep|plan"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from semikhorn_dist import Anchors, Dataset, SemiKhorn, simulate
from semikhorn_dist.io.store.blocks import FORMAT_VERSION
from semikhorn_dist.io.tables.sites import format_site
from tests.support import save_table, small_scene, small_site

CASE_FLAGS = ("--site", "site.toml", "--anchor-fraction", "0.3", "--seeds", "1", "--no-ray")
SWEEP = ("sweep", *CASE_FLAGS, "--out", "sweep", "--vary")
PLAN = ("plan", *CASE_FLAGS, "--out", "plan", "--sobol", "--trials")


def semikhorn(*arguments):
    subprocess.run([sys.executable, "-m", "semikhorn_dist", *arguments], check=True)


def drop_pictures(folder):
    shutil.rmtree(f"{folder}/figures")
    Path(folder, "report.html").unlink()


def store_inputs():
    # In this scene every stage of `auto` is kept, so the store holds every part of a model.
    csi, _, truth = small_scene(users=210, stations=2, antennas=4, scatterers=4, walls=2, seed=6)
    np.savez("old.npz", csi=csi[:200])
    save_table(Path("anchors.csv"), range(40), truth[:40])
    return csi, truth


def store_runs():
    csi, _ = store_inputs()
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


def store_study():
    _, truth = store_inputs()
    save_table(Path("truth.csv"), range(200), truth[:200])
    semikhorn("tune", "old.npz", "--anchors", "anchors.csv", "--trials", "3", "--out", "study")
    drop_pictures("study")
    # A run with truth has the keys of `metrics` too.
    semikhorn("run", "old.npz", "--anchors", "anchors.csv", "--truth", "truth.csv", "--out", "scored")
    Path("metrics.json").write_text(json.dumps(json.loads(Path("scored/summary.json").read_text())["metrics"]))
    shutil.rmtree("scored")


def store_estimator():
    """A fit with tones and tracks, and a new track with what the fit made of it."""
    scene = simulate(small_site(users=240, tracks=4, interval_s=0.7, tones=16, bandwidth_mhz=100, reflections=1))
    csi, truth = np.stack([station.values[:] for station in scene.stations], axis=1), scene.positions[:, :2]
    new = scene.tracks == scene.tracks[-1]
    known = [{"timestamps": scene.timestamps[rows], "tracks": scene.tracks[rows]} for rows in (~new, new)]
    old = Dataset.from_array(csi[~new], frequencies_hz=scene.frequencies_hz, **known[0])
    fitted = SemiKhorn().fit(old, Anchors.draw(truth[~new], 0.15))
    fitted.save("estimator")
    np.savez("new.npz", values=csi[new], **known[1])
    located, radii = fitted.locate(Dataset.from_array(csi[new], **known[1]))
    np.savez("expected.npz", fitted=fitted.positions_, located=located, radii=radii, truth=truth[new])


def store_powers():
    """A dataset of powers, and the arrays from which it was made."""
    rng = np.random.default_rng(0)
    rssi = np.where(rng.random((60, 5)) < 0.2, np.nan, rng.integers(-90, -40, (60, 5)))
    np.savez("powers.npz", rssi_dbm=rssi, timestamps=np.arange(60) / 2, tracks=np.arange(60) // 20)
    semikhorn("convert", "powers.npz", "powers.zarr")


def store_cases(*command):
    Path("site.toml").write_text(format_site(small_site(users=60)))
    semikhorn(*command)
    drop_pictures(command[0])


KINDS = {
    "run": store_runs,
    "study": store_study,
    "estimator": store_estimator,
    "powers": store_powers,
    "sweep": lambda: store_cases(*SWEEP, "snr_db=10,30"),
    "plan": lambda: store_cases(*PLAN, "3"),
}

if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name(f"{sys.argv[1]}-v{FORMAT_VERSION}")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        KINDS[sys.argv[1]]()
        shutil.make_archive(str(archive), "zip")
