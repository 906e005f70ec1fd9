"""What a station measures of each sample by itself: its power, and its paths."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.numerics.compression import by_value
from semikhorn_dist.numerics.threads import threaded
from semikhorn_dist.station.hardware.calibration import Calibration
from semikhorn_dist.station.hardware.response import Response
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.paths.angles import find_angles
from semikhorn_dist.station.paths.delays import resolve_paths
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.moments import Moments, heard_chunks, scattered
from semikhorn_dist.station.signal.tones import Band

_MOST_VALUES = 2**20
"""The most CSI values from which filters and coupling are learned, which bounds the memory."""


def measure_power(station: StationData) -> np.ndarray:
    """Return the (sample,) mean power per antenna, 0 where the station heard nothing."""
    return np.concatenate([station.power_of(values) for _, values in station.chunks()])


def median_power(power: np.ndarray) -> float:
    return float(np.median(power[power > 0])) if power.any() else 1.0


def calibrate(station: StationData, power: np.ndarray | None = None) -> Calibration:
    """Learn a station's calibration. Filters and coupling come from the stronger half of the links, by ``power``."""
    found = Calibration.learn((moments for _, moments in heard_chunks(station)), station.antennas, Aperture.of(station))
    power, band = measure_power(station) if power is None else power, Band.of(station)
    count = min(STATION.response_links, _MOST_VALUES // (station.antennas * station.values.shape[2]))
    links = by_value(power * (power >= median_power(power)), count)
    if not band or len(links) < 2 * STATION.fewest_samples:
        return found
    chunks = heard_chunks(station, np.sort(links), response=found.response)
    csi, aperture = _to_resolve(Moments.joined([moments for _, moments in chunks]), is_aimed(station, found))
    return replace(found, beyond=Response.learn(csi[links.argsort().argsort()], aperture, band))


def measure_paths(station: StationData, calibration: Calibration) -> dict[str, np.ndarray]:
    """The fields of :class:`Paths` that this station can measure, each (sample, path). NaN marks an empty slot."""
    aimed = is_aimed(station, calibration)
    if not (aimed or Band.of(station)):
        return {}
    # The search for delays has threads of its own.
    mapping = threaded if Aperture.of(station).is_row and not Band.of(station) else map
    chunks = heard_chunks(station, response=calibration.response)
    found = mapping(lambda chunk: (chunk[0], paths_of([chunk[1]], aimed, [calibration.beyond])), chunks)
    return scattered(found, station.samples, np.nan)


def is_aimed(station: StationData, calibration: Calibration) -> bool:
    """Whether the station's antennas can resolve directions."""
    return len(Aperture.of(station).axes) > 0 and calibration.gives_directions


def paths_of(parts: list[Moments], aimed: bool, responses: list[Response | None]) -> dict[str, np.ndarray]:
    """Fit the paths of several stations' chunks at once, in order. The stations must share an array and tones."""
    if (band := parts[0].band) is None:
        return _directions(Moments.joined(parts)) if aimed else {}
    channels = []
    for moments, response in zip(parts, responses, strict=True):
        csi, aperture = _to_resolve(moments, aimed)
        channels.append(response.undone(csi) if response else csi)
    return resolve_paths(np.concatenate(channels), aperture, band)


def _directions(moments: Moments) -> dict[str, np.ndarray]:
    if not moments.aperture.is_level:
        return {}
    if moments.aperture.is_row:
        found = find_angles(moments)
        return found | {"directions": found["directions"] * np.sign(moments.aperture.places[-1, 0]).item()}
    found = resolve_paths(moments.arrivals[..., None], moments.aperture, Band(np.zeros(1), np.zeros(1, int)))
    return {name: values for name, values in found.items() if not name.startswith("length")}


def _to_resolve(moments: Moments, aimed: bool) -> tuple[np.ndarray, Aperture]:
    csi = moments.line_csi
    if aimed:
        return csi, moments.aperture
    # Antennas that are no array still hear the same delays, and the strongest hears them best.
    return csi[np.arange(len(csi)), np.square(np.abs(csi)).sum(axis=2).argmax(axis=1), None], Aperture.row(1)
