"""What tests of every part share."""

import csv
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
SETS = ("los", "munich", "oklahoma", "aalto", "techtile")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared data sets are absent")


def write_cases(folder, seed, *words):
    """Write the named cases of the shared sites into the folder. The words may also be flags."""
    subprocess.run([sys.executable, SHARED.parent / "cases.py", folder, *words, "--seed", str(seed)], check=True)


def shared_set(name):
    """The dataset, the anchors and the true positions of one shared set."""
    from semikhorn_dist.data import Anchors, Dataset

    with np.load(SHARED / f"{name}.npz") as arrays:
        kind = "csi" if "csi" in arrays else "covariance"
        dataset = Dataset.from_array(arrays[kind], kind)
    anchors, truth = (
        np.loadtxt(SHARED / f"{name}.{table}.csv", delimiter=",", skiprows=1) for table in ("anchors", "truth")
    )
    return dataset, Anchors(anchors[:, 0].astype(int), anchors[:, 1:]), truth[np.argsort(truth[:, 0]), 1:]


def small_scene(fraction=0.2, **options):
    """The same three things for a small simulated scene, with its CSI in one array."""
    from semikhorn_dist.data import Anchors
    from semikhorn_dist.simulation import Scenario, simulate

    dataset = simulate(Scenario(**{"users": 240, "stations": 3, "antennas": 8, "snapshots": 4} | options))
    csi = np.stack([station.values[:] for station in dataset.stations], axis=1)
    return csi, Anchors.draw(dataset.positions, fraction), dataset.positions


def mean_error(positions, truth, anchors):
    return np.nanmean(np.delete(np.linalg.norm(positions - truth, axis=1), anchors.samples))


def save_table(path, samples, positions):
    path.write_text(
        "sample,x,y\n" + "".join(f"{s},{x!r},{y!r}\n" for s, (x, y) in zip(samples, positions.tolist(), strict=True))
    )
    return path


def read_positions(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:3]


def small_site(**keys):
    """An L-shaped floor with an inner wall and three stations."""
    from semikhorn_dist.simulation import Site

    plain = {
        "area": [[0, 0], [20, 0], [20, 8], [10, 8], [10, 14], [0, 14]],
        "walls": [[[6, 0], [6, 5]]],
        "stations": [{"x": 0, "y": 13}, {"x": 19, "y": 1}, {"x": 1, "y": 1}],
        "users": 150,
        "tones": 8,
    }
    return Site.checked(**plain | keys)


STATIONS = np.array([[2, 2], [20, 1], [38, 2], [2, 18], [20, 19], [38, 18], [11, 10], [29, 10.0]])


def room(**keys):
    """A site of 30 × 20 m with four stations."""
    from semikhorn_dist.simulation import Site

    stations = [{"x": x, "y": y, "antennas": 4} for x, y in ((1, 3), (22, 1), (29, 14), (8, 19))]
    return Site.checked(**{"area": [[0, 0], [30, 0], [30, 20], [0, 20]], "stations": stations, "reflections": 1} | keys)


def distances(places, stations=STATIONS):
    return np.linalg.norm(places[:, None] - stations, axis=2)


def powers(places, rng, stations=STATIONS):
    return (
        -40 - 25 * np.log10(np.hypot(distances(places, stations), 2)) + rng.normal(0, 2, (len(places), len(stations)))
    )


def stroll(count):
    """A smooth walk over the ground of ``STATIONS``."""
    step = np.arange(count)
    return np.column_stack([20 + 17 * np.sin(step / 31), 10 + 8 * np.sin(step / 13)])


def building(kind, seed=0):
    """A walk on the ground floor and then in the attic, each with four stations: the dataset, the truth, the floors."""
    from semikhorn_dist.data import Dataset

    rng, truth, upstairs = np.random.default_rng(seed), stroll(400), np.arange(400) >= 200
    stations = STATIONS[[0, 2, 4, 7, 1, 3, 5, 6]]
    through = upstairs[:, None] != (np.arange(8) >= 4)
    values = powers(truth, rng, stations) - 15 * through
    if kind == "ranges_m":
        values = np.where(values > -84, np.hypot(distances(truth, stations), 4 * through), np.nan) + rng.normal(
            0, 0.1, values.shape
        )
    return Dataset.from_array(values, kind, timestamps=np.arange(400.0)), truth, np.where(upstairs, "attic", "ground")


def ranged_walks(count, seed=0, stations=STATIONS, devices=1):
    """Devices on the ``stroll``, each from another step on, ranged once a second: the dataset and the truth."""
    from semikhorn_dist.data import Dataset

    step, device = np.divmod(np.arange(count), devices)
    truth = stroll(count + 1000)[97 * (seed + device) + step]
    ranges = distances(truth, stations) + np.random.default_rng(seed).normal(0, 0.5, (count, len(stations)))
    return Dataset((), ranges_m=ranges, timestamps=1.0 * step, tracks=device), truth


@cache
def ranged_fit():
    """Of such a walk. Tests copy it before they change it."""
    from semikhorn_dist import Anchors, SemiKhorn

    dataset, truth = ranged_walks(400)
    return SemiKhorn().fit(dataset, Anchors.draw(truth, 0.08))


@cache
def room_fit():
    """The fit of three walkers' CSI in the ``room``, and the dataset of a fourth with its truth."""
    from semikhorn_dist import Anchors, SemiKhorn, simulate
    from semikhorn_dist.data import samples_of

    whole = simulate(room(users=480, tracks=4, interval_s=1, tones=32))
    old, new = (samples_of(whole, np.flatnonzero(own)) for own in (whole.tracks < 3, whole.tracks == 3))
    return SemiKhorn().fit(old, Anchors.draw(old.positions[:, :2], 0.1)), new, new.positions[:, :2]


def errors_of(positions, truth):
    return np.linalg.norm(positions - truth, axis=1)


def command(*arguments):
    """The exit code of a command, which runs in this process."""
    from semikhorn_dist.cli import main

    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments)])
    return stop.value.code


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@cache
def easy_walks(seed=0, users=400):
    """Walks in line of sight of four arrays with tones: the dataset, a tenth of it as anchors, and the poses."""
    from semikhorn_dist import Anchors, Poses, simulate
    from semikhorn_dist.library.local import in_memory

    site = room(users=users, tracks=4, interval_s=2, tones=16, bandwidth_mhz=50, reflections=0, seed=seed)
    dataset = in_memory(simulate(site))
    poses = Poses(np.arange(4), dataset.station_positions, (dataset.station_azimuths_deg - 90) % 360)
    return dataset, Anchors.draw(dataset.positions[:, :2], 0.1), poses


def fused_matrix(plan, blocks):
    """The dissimilarity of all pairs, of a job on the dense path."""
    from semikhorn_dist.fusion.rules import cap_unrelated
    from semikhorn_dist.fusion.tasks import read_fused

    return cap_unrelated(read_fused(plan, blocks)) * ~np.eye(plan.job.samples, dtype=bool)
