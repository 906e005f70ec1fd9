"""Merge a station's reported readings into its paths. A range, time of arrival or angle describes the first arrival."""

from typing import Any

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.readings import ARRIVAL_TIME, AZIMUTH, ELEVATION, RANGE
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.paths.arrivals import from_the_first
from semikhorn_dist.station.signal.tones import Band


def with_readings(
    paths: dict[str, np.ndarray],
    readings: np.ndarray,
    reported: tuple[str, ...],
    station: StationData,
    heard: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the (sample, path) fields updated by the (sample, column) ``readings``, and the readings themselves.

    Paths that the channels gave keep their own directions, and their delays after the first arrival.
    """
    own = {"readings": np.where(heard[:, None], readings, np.nan).astype(np.float32)}
    if not {"ranges_m", "arrival_times_s", "azimuths_deg"} & {*reported}:
        return paths | own
    paths = {"shares": np.where(heard, 1.0, np.nan)[:, None]} | paths
    behind = _behind_the_first(paths, Band.of(station))
    if "ranges_m" in reported:
        paths["lengths"] = behind + readings[:, [RANGE]]
    elif "arrival_times_s" in reported:
        paths["lengths"] = behind + LIGHT_M_PER_S * readings[:, [ARRIVAL_TIME]]
    if "azimuths_deg" in reported and "directions" not in paths:
        azimuths, elevations = np.radians(readings[:, [AZIMUTH, ELEVATION]]).T[..., None]
        # A direction is a cone around the array's axis. Without a length, a station at the users' level gives the same.
        level = np.cos(np.nan_to_num(elevations)) if "lengths" in paths else 1
        paths["directions"] = np.where(behind == 0, np.sin(azimuths) * level, np.nan)
        paths["elevations"] = np.where(behind == 0, np.sin(elevations), np.nan)
    told = np.any([np.isfinite(paths[name]) for name in ("lengths", "directions") if name in paths], axis=0)
    # Kernels stop at a link's first empty slot.
    told = np.logical_and.accumulate(told & (paths["shares"] > 0), axis=1)
    return {name: np.where(told, values, np.nan).astype(np.float32) for name, values in paths.items()} | own


def _behind_the_first(paths: dict[str, np.ndarray], band: Band | None) -> np.ndarray:
    """Return the (sample, path) metres by which each path trails the first.

    Without tones, the strongest path is taken as the first arrival, and the others get NaN.
    """
    shares = paths["shares"]
    if band is None or "lengths" not in paths:
        return np.where(np.arange(shares.shape[1]) == 0, 0 * shares, np.nan)
    return from_the_first(paths["lengths"], shares, band.cells * band.cell_m)[1]


def notes_of(station: StationData, has_directions: bool, notes: dict[str, Any]) -> dict[str, Any]:
    """Return the ``notes`` that describe a station's channels to the solver, amended for its readings."""
    reported, notes = station.reported, dict(notes)
    if {"ranges_m", "arrival_times_s"} & {*reported}:
        notes.pop("period_m", None)
    if "azimuths_deg" in reported and not has_directions and station.readings is not None:
        behind = np.cos(np.radians(station.readings[:, AZIMUTH])) < -STATION.behind
        notes |= {"spacing": 1.0, "all_round": bool(behind.any()), "is_calibrated": True}
    return notes
