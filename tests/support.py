"""What tests of every part share."""

from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
SETS = ("los", "munich", "oklahoma", "aalto", "techtile")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared data sets are absent")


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
