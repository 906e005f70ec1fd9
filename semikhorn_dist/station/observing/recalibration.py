"""Calibrate an array again after a restart has changed its antennas' phases.

Calibration finds the phases only up to a linear ramp across the array, which shifts all directions alike. The shift is
chosen under which the new links are most like the fitted ones.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.station.features.dissimilarity import side_by_side
from semikhorn_dist.station.features.distance import Distance
from semikhorn_dist.station.hardware.calibration import Calibration
from semikhorn_dist.station.observing.observer import Observer
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.moments import heard_chunks

_PROBES = 48, 192
"""The numbers of links used for the coarse search over all shifts, and for the refinement around the best."""
_HALVINGS = 3
"""How often the step between shifts is halved, starting from half a beam. The remaining shift is found from the map."""


def new_response(observer: Observer, station: StationData) -> np.ndarray | None:
    """Return the new calibration, or None unless the array keeps its shape and its phases differ from the fit's."""
    aperture, before = Aperture.of(station), observer.calibration
    if not before.is_row:
        return None
    found = Calibration.learn((moments for _, moments in heard_chunks(station)), station.antennas, aperture)
    if not found.is_row:
        return None
    turns, ramps = np.exp(1j * np.angle(found.response / before.response)), aperture.grid(reach=2, fineness=8)
    agreement = np.abs(_ramps(aperture, ramps, station.antennas) @ turns).max() / station.antennas
    return found.response if agreement < STATION.same_phases else None


def recalibrated(
    observer: Observer, station: StationData, response: np.ndarray, references: np.ndarray, distance: Distance
) -> Observer:
    """Return the observer with this ``response``, under the shift that best matches the fitted ``references`` rows.

    Filters and coupling are kept: they belong to the hardware, and a restart does not change them.
    """
    aperture = Aperture.of(station)
    fresh, values = _responding(observer, response), np.asarray(station.values[:])
    heard = np.flatnonzero(values.any(axis=(1, 2)))

    def best(shifts: np.ndarray, count: int) -> np.ndarray:
        some = values[rows := spread_evenly(heard, count)]
        ramps = _ramps(aperture, -shifts, station.antennas)[:, None, :, None]
        turned = some * ramps * (ramps.conj().swapaxes(2, 3) if station.kind == "covariance" else 1)
        readings = None if station.readings is None else np.tile(station.readings[rows], (len(shifts), 1))
        probe = replace(station, values=turned.reshape(-1, *some.shape[1:]), readings=readings)
        local = distance.pairwise(side_by_side(fresh.metric.features(probe), probe.samples), references)
        return shifts[local.min(axis=1).reshape(len(shifts), -1).mean(axis=1).argmin()]

    shift, around = best(aperture.beams, _PROBES[0]), np.array([*product((0, -1, 1), repeat=len(aperture.axes))])
    for halvings in range(2, 2 + _HALVINGS):
        shift = best(shift + around * aperture.resolutions / 2**halvings, _PROBES[1])
    return shifted(fresh, aperture, shift)


def shifted(observer: Observer, aperture: Aperture, shift: np.ndarray) -> Observer:
    """Return the observer recalibrated so that its directions decrease by this (axis,) ``shift``."""
    return _responding(observer, observer.calibration.response * _ramps(aperture, shift, observer.shape.antennas))


def _ramps(aperture: Aperture, shifts: np.ndarray, antennas: int) -> np.ndarray:
    """Return the (..., antenna) phase ramps of these shifts. ``aperture`` may be one of several identical rows."""
    return np.tile(aperture.steering(shifts), antennas // len(aperture.places))


def _responding(observer: Observer, response: np.ndarray) -> Observer:
    calibration = replace(observer.calibration, response=response)
    return replace(observer, metric=replace(observer.metric, response=response), calibration=calibration)
