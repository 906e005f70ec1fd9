"""Simulate what a station's chip reports of a link's paths: a power, a range, a time of arrival and angles.

The odometry that a device reports of its own motion is simulated here too.
"""

import numpy as np

from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.evidence.odometry import dead_reckoning
from semikhorn_dist.simulation.paths import Paths
from semikhorn_dist.simulation.site import Site
from semikhorn_dist.simulation.walks import Users

_NOISE_DBM_PER_HZ = -167.0
"""Thermal noise, and a noise figure of 7 dB."""
_ERRORS = {"range_error_m": 0.1, "angle_error_deg": 3.0, "rssi_error_db": 2.0}
"""The default standard deviations of readings, typical of UWB, a Bluetooth array and a Wi-Fi card."""
_ODOMETRY_ERROR = 0.02
"""The default share by which a robot's wheels miscount distances and turns."""
_THRESHOLD = 10 ** (-15 / 10)
"""The least share of the strongest path's power that a first arrival has. A fainter one may be a side lobe."""


def reported(
    paths: Paths,
    gains: np.ndarray,
    delays_ns: tuple[float, np.ndarray],
    facing_deg: float,
    site: Site,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Return the (user,) readings by table name, NaN where unheard. ``delays_ns`` are the cable's and the clocks'.

    Lengths are those of the first path that stands out, and angles those of the strongest.
    """
    hardware, powers, users = site.hardware, np.square(np.abs(gains)), np.arange(len(gains))
    snr_db, errors = 10 * np.log10(powers.sum(axis=1).clip(1e-300)), rng.normal(size=(5, len(gains)))
    metres, degrees, decibels = (
        usual if (own := getattr(hardware, key)) is None else own for key, usual in _ERRORS.items()
    )
    first = np.where(powers >= _THRESHOLD * powers.max(axis=1, keepdims=True), paths.length_m, np.inf).min(axis=1)
    length, (x, y, z) = first + 1e-9 * LIGHT_M_PER_S * delays_ns[0], paths.direction[users, powers.argmax(axis=1)].T
    azimuths = np.degrees(np.arctan2(y, x)) - facing_deg + degrees * errors[3]
    arrivals_s = (length + metres * errors[2]) / LIGHT_M_PER_S + 1e-9 * delays_ns[1]
    tables = {
        "rssi_dbm": snr_db + _NOISE_DBM_PER_HZ + 10 * np.log10(1e6 * site.bandwidth_mhz) + decibels * errors[0],
        "ranges_m": length + metres * errors[1],
        "arrival_times_s": arrivals_s,
        # Until all stations are known, this is the time of arrival as a length.
        "range_differences_m": LIGHT_M_PER_S * arrivals_s,
        "azimuths_deg": (azimuths + 180) % 360 - 180,
        "elevations_deg": (np.degrees(np.arcsin(z.clip(-1, 1))) + degrees * errors[4]).clip(-90, 90),
    }
    heard = (snr_db >= hardware.sensitivity_db) & (rng.random(len(gains)) >= hardware.missed_pilots)
    return {name: np.where(heard, values, np.nan) for name, values in tables.items() if name in site.reports}


def against_the_nearest(ranges: np.ndarray) -> dict[str, np.ndarray]:
    """TDoA from (user, station) arrivals in metres. The reference is the station that times each sample first."""
    references = np.nan_to_num(ranges, nan=np.inf).argmin(axis=1)
    return {"range_differences_m": ranges - ranges[np.arange(len(ranges)), references, None], "references": references}


def reckoned(users: Users, given: float | None, rng: np.random.Generator) -> np.ndarray:
    """The odometry at each sample. A device turns on the spot and then goes straight, and has no compass."""
    assert users.tracks is not None and users.timestamps is not None
    found, error = [], _ODOMETRY_ERROR if given is None else given
    for track in np.split(np.arange(len(users.tracks)), np.flatnonzero(np.diff(users.tracks)) + 1):
        seconds, places = users.timestamps[track], users.positions[track] @ [1, 1j]
        ways = np.diff(places, prepend=places[0])
        headings = np.angle(ways[np.maximum.accumulate(np.arange(len(ways)) * (ways != 0))])
        true = np.array([np.abs(ways), np.diff(np.unwrap(headings), prepend=0)])
        forward, turns = true * (1 + error * rng.normal(size=(2, 1))) + error * np.sqrt(np.abs(true)) * rng.normal(
            size=true.shape
        )
        # Each step is two rows: its turn just after the sample before, and then its distance.
        times = np.column_stack([np.append(seconds[0] - 1, seconds[:-1]) + 1e-6, seconds]).ravel()
        forward_m, turn_rad = np.kron(forward, [0, 1]), np.kron(turns, [1, 0])
        found.append(dead_reckoning(times, forward_m, turn_rad, np.nan * times, seconds))
    return np.concatenate(found)
