"""What a station measures of each sample by itself: its power, and its paths."""

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.angles import PATHS, find_paths
from semikhorn_dist.station.moments import heard_chunks


def measure(station: StationData, settings: Settings) -> dict[str, np.ndarray]:
    """The ``power`` of every sample and, for ``auto``, the ``directions`` and ``shares`` of its paths."""
    found = {"power": np.zeros(station.samples)}
    if settings.method == "auto":
        found["directions"] = np.full((station.samples, PATHS), np.nan, np.float32)
        found["shares"] = np.zeros((station.samples, PATHS), np.float32)
    for samples, moments in heard_chunks(station, np.arange(station.samples), 1.0):
        found["power"][samples] = moments.power
        if settings.method == "auto":
            found["directions"][samples], found["shares"][samples] = find_paths(moments)
    return found


def median_power(power: np.ndarray) -> float:
    return float(np.median(power[power > 0])) if power.any() else 1.0
