"""What a station measures of each sample by itself: its power, and its paths."""

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.numerics.threads import threaded
from semikhorn_dist.station.angles import find_angles
from semikhorn_dist.station.calibration import Calibration
from semikhorn_dist.station.moments import Moments, heard_chunks, received_power, scattered
from semikhorn_dist.station.tones import Band


def measure_power(station: StationData) -> np.ndarray:
    """(sample,): 0 where the station heard nothing."""
    return np.concatenate([received_power(station, values) for _, values in station.chunks()])


def median_power(power: np.ndarray) -> float:
    return float(np.median(power[power > 0])) if power.any() else 1.0


def calibrate(station: StationData) -> Calibration:
    return Calibration.learn((moments for _, moments in heard_chunks(station)), station.antennas, station.array_rows)


def measure_paths(station: StationData, calibration: Calibration) -> dict[str, np.ndarray]:
    """The fields of :class:`Paths` that this station can measure, each (sample, path). NaN marks an empty slot."""
    aimed = has_row(station, calibration)
    if not (aimed or Band.of(station)):
        return {}
    # The search for delays has threads of its own.
    mapping = map if Band.of(station) else threaded
    chunks = heard_chunks(station, response=calibration.response)
    return scattered(mapping(lambda chunk: (chunk[0], paths_of(chunk[1], aimed)), chunks), station.samples, np.nan)


def has_row(station: StationData, calibration: Calibration) -> bool:
    return station.antennas > station.array_rows and calibration.gives_directions


def paths_of(moments: Moments, aimed: bool) -> dict[str, np.ndarray]:
    if moments.band is None:
        return find_angles(moments) if aimed else {}
    from semikhorn_dist.station.delays import resolve_paths

    csi = moments.line_csi
    if not aimed:
        # Antennas that are no row still hear the same delays, and the strongest hears them best.
        csi = csi[np.arange(len(csi)), np.square(np.abs(csi)).sum(axis=2).argmax(axis=1), None]
    return resolve_paths(csi, moments.band)
