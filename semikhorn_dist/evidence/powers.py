"""Received powers, which fall with the logarithm of the distance."""

import numpy as np

from semikhorn_dist.evidence.kind import Kind, distance
from semikhorn_dist.evidence.terms import Noise

LOSS_DB = 25.0
"""The path loss per decade of distance, before it is learned: a little more than in free space."""


def _path_loss(ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths, gradients = distance(ways)
    return -LOSS_DB * np.log10(lengths), -LOSS_DB / np.log(10) * gradients / lengths


POWERS = Kind(
    "rssi_dbm",
    plural="powers",
    headings=("rssi", "rss", "power", "rx_power", "rsrp", "signal", "signal_strength", "level"),
    units={},
    largest=500,
    equation=_path_loss,
    noise=4.0,
    offset=100.0,
    scale=0.3,
    device=Noise(3.0, leeway=1.0),
)
