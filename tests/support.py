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
        np.loadtxt(SHARED / f"{name}.{table}.csv", delimiter=",", skiprows=1)
        for table in ("anchors", "truth")
    )
    return dataset, Anchors(anchors[:, 0].astype(int), anchors[:, 1:]), truth[np.argsort(truth[:, 0]), 1:]
