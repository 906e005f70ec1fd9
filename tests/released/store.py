"""Store small examples in the current format: python -m tests.released.store KIND, with a name from KINDS."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from semikhorn_dist import Anchors, Dataset, SemiKhorn, open_dataset, simulate
from semikhorn_dist.data import samples_of
from semikhorn_dist.io.store.blocks import FORMAT_VERSION
from semikhorn_dist.io.store.recording import Recording
from semikhorn_dist.io.tables.sites import format_site
from semikhorn_dist.live.replaying import replay
from tests.live.test_service import emulated, served
from tests.support import STATIONS, building, ranged_fit, ranged_walks, room, save_table, small_scene, small_site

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


def drop_host(run):
    summary = json.loads(Path(run, "summary.json").read_text())
    summary["stations"] = [station | {"node": "node"} for station in summary["stations"]]
    Path(run, "summary.json").write_text(json.dumps(summary))


def store_runs():
    csi, _ = store_inputs()
    np.savez("new.npz", csi=csi[200:])
    Path("paper.toml").write_text('method = "paper"\npath = "sparse"\nperplexity = 8\n')
    Path("auto.toml").write_text('method = "auto"\n')
    for method in ("auto", "paper"):
        semikhorn("run", "old.npz", "--anchors", "anchors.csv", "--config", f"{method}.toml", "--out", method)
        semikhorn("locate", method, "new.npz", "--out", f"{method}.csv")
        drop_pictures(method)
        drop_host(method)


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


def save_data(path, dataset):
    arrays = dataset.tables or {"csi": np.stack([station.values[:] for station in dataset.stations], axis=1)}
    known = {name: getattr(dataset, name) for name in ("timestamps", "tracks", "frequencies_hz")}
    np.savez_compressed(path, **arrays, **{name: values for name, values in known.items() if values is not None})


def store_fit(name, command, data, new, truth):
    """A run, new samples with their truth, and where the run placed those."""
    save_data("data.npz", data)
    save_data(f"{name}.new.npz", new)
    np.save(f"{name}.truth.npy", truth)
    semikhorn(*command, "--out", name)
    semikhorn("locate", name, f"{name}.new.npz", "--out", f"{name}.csv", "--add-columns", "z,floor,time,device")
    drop_pictures(name)
    drop_host(name)
    Path("data.npz").unlink()


def store_fits():
    """Runs of CSI with tones and tracks, of ranges with poses alone, of powers on two floors, and an update."""
    run = "run", "data.npz", "--no-ray"
    scene = simulate(room(users=260, tracks=4, interval_s=1, tones=16))
    old, new = (samples_of(scene, np.flatnonzero(own)) for own in (scene.tracks < 3, scene.tracks == 3))
    save_table(Path("anchors.csv"), range(0, old.samples, 8), old.positions[::8, :2])
    store_fit("csi", (*run, "--anchors", "anchors.csv"), old, new, new.positions[:, :2])

    Path("stations.csv").write_text("station,x,y\n" + "".join(f"{b},{x},{y}\n" for b, (x, y) in enumerate(STATIONS)))
    store_fit("ranges", (*run, "--stations", "stations.csv"), ranged_walks(300)[0], *ranged_walks(80, 1))

    moved = STATIONS + np.outer(np.arange(len(STATIONS)) == 6, [5, 4])
    later = ranged_walks(300, 2, moved)[0]
    store_fit("update", ("update", "ranges", "data.npz"), later, *ranged_walks(80, 3, moved))

    old, truth, floors = building("rssi_dbm")
    rows = (f"{k},{truth[k, 0]},{truth[k, 1]},{floors[k]}\n" for k in range(0, 400, 5))
    Path("anchors.csv").write_text("sample,x,y,floor\n" + "".join(rows))
    store_fit("powers", (*run, "--anchors", "anchors.csv"), old, *building("rssi_dbm", 1)[:2])


def store_recording():
    """What the service recorded, and the arrays that it then held."""

    async def record():
        async with served(ranged_fit(), recording=Recording(Path("recording"), False)) as (url, _):
            await replay(emulated(ranged_walks(40, devices=2)[0], 20), url)

    asyncio.run(record())
    save_data("recorded.npz", open_dataset("recording"))


def store_cases(*command):
    Path("site.toml").write_text(format_site(small_site(users=60)))
    semikhorn(*command)
    drop_pictures(command[0])


KINDS = {
    "run": store_runs,
    "study": store_study,
    "estimator": store_estimator,
    "powers": store_powers,
    "fits": store_fits,
    "recording": store_recording,
    "sweep": lambda: store_cases(*SWEEP, "snr_db=10,30"),
    "plan": lambda: store_cases(*PLAN, "3"),
}

if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name(f"{sys.argv[1]}-v{FORMAT_VERSION}")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        KINDS[sys.argv[1]]()
        shutil.make_archive(str(archive), "zip")
