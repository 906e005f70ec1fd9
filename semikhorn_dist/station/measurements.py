"""What a station measures of each sample by itself: its power, and its paths."""

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.station.angles import find_angles
from semikhorn_dist.station.calibration import Calibration
from semikhorn_dist.station.moments import Moments, heard_chunks, received_power
from semikhorn_dist.station.tones import Band


def measure_power(station: StationData) -> np.ndarray:
    """(sample,): 0 where the station heard nothing."""
    return np.concatenate([received_power(station, values) for _, values in station.chunks()])


def median_power(power: np.ndarray) -> float:
    return float(np.median(power[power > 0])) if power.any() else 1.0


def calibrate(station: StationData) -> Calibration:
    return Calibration.learn(
        (moments.unit for _, moments in heard_chunks(station)), station.antennas, station.array_rows
    )


def measure_paths(station: StationData, calibration: Calibration) -> dict[str, np.ndarray]:
    """The fields of :class:`Paths` that this station can measure, each (sample, path). NaN marks an empty slot."""
    found: dict[str, np.ndarray] = {}
    has_row = station.antennas > station.array_rows and calibration.gives_directions
    if has_row or Band.of(station):
        for samples, moments in heard_chunks(station, response=calibration.response):
            for name, values in _paths(moments, has_row).items():
                if name not in found:
                    found[name] = np.full((station.samples, values.shape[1]), np.nan, np.float32)
                found[name][samples] = values
    return found


def _paths(moments: Moments, has_row: bool) -> dict[str, np.ndarray]:
    if moments.band is None:
        return find_angles(moments)
    from semikhorn_dist.station.delays import resolve_paths

    csi = moments.line_csi
    if not has_row:
        # Antennas that are no row still hear the same delays, and the strongest hears them best.
        csi = csi[np.arange(len(csi)), np.square(np.abs(csi)).sum(axis=2).argmax(axis=1), None]
    return resolve_paths(csi, moments.band)
