"""Integrate a device's odometry as its rows arrive, to give its dead reckoning at the times of its packets."""

import math
from bisect import bisect_left
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import odometry
from semikhorn_dist.evidence.odometry import HAS_COMPASS, TRAVELLED, TURNED, X, Y
from semikhorn_dist.io.tables.odometry_headings import Unit, roles_in, unit_of
from semikhorn_dist.live import limits

_MOST_ROWS = 1000
"""The most rows that wait for a packet. Beyond this, the older half is integrated."""
_AHEAD = 2.0
"""How far the motion is extrapolated beyond the last row, in units of the gap between the last two rows."""


class Key(NamedTuple):
    name: str
    unit: Unit


class Move(NamedTuple):
    """One row of odometry: the motion since the device's last row, or per second for a rate. NaN where not given."""

    forward_m: float
    turn_rad: float
    heading_rad: float
    is_speed: bool = False
    is_turn_rate: bool = False


def keys_of_odometry(keys: list[str]) -> list[Key | None]:
    """Return the keys of the distance, the turn and the heading. Empty unless there is a distance and a direction."""
    found: dict[str, Key] = {}
    for role, place in roles_in(keys).items():
        # A key without a known unit is passed over like any unknown one, so that the report's readings still count.
        with suppress(InputError):
            found |= {role: Key(keys[place], unit_of(keys[place], role, ""))} if role in odometry.HEADINGS else {}
    return [*map(found.get, odometry.HEADINGS)] if "forward" in found and len(found) > 1 else []


class Reckoning:
    def __init__(self) -> None:
        self._begin()

    def _begin(self) -> None:
        self._rows: list[tuple[float, Move]] = []
        """The (time, move) rows in order of time. The first is already integrated into ``_sum``."""
        self._sum = np.zeros(len(odometry.COLUMNS))
        self._is_new, self._travelled = True, 0.0

    def add(self, seconds: float, move: Move) -> str:
        """Add a row, and return its outcome: "taken", "repeated" or "late"."""
        if self._rows and seconds < self._rows[0][0] - limits.WAIT_SECONDS:
            self._begin()
        place = bisect_left(self._rows, seconds, key=lambda row: row[0])
        if place < len(self._rows) and self._rows[place][0] == seconds:
            return "repeated"
        if self._rows and not place:
            return "late"
        self._rows.insert(place, (seconds, move))
        if len(self._rows) > _MOST_ROWS:
            self.at(self._rows[_MOST_ROWS // 2][0])
            self._is_new = True
        return "taken"

    def at(self, seconds: float) -> np.ndarray:
        """Return the dead reckoning at this time, or NaN if it is unknown. Times must not decrease between calls.

        The first result after a reset is NaN too, so that no step is taken between two different frames.
        """
        if len(self._rows) < 2:
            return np.nan * self._sum
        times = np.array([row[0] for row in self._rows])
        forward, turn, heading, is_speed, is_rate = np.array([row[1] for row in self._rows], float).T
        gaps = np.diff(times, prepend=times[0])
        forward, turn = forward * np.where(is_speed, gaps, 1), turn * np.where(is_rate, gaps, 1)
        forward[0], turn[0] = 0, self._sum[TURNED]
        heading[0] = turn[0] if self._sum[HAS_COMPASS] else heading[0]
        # The last two rows stay, since they tell how the device goes on.
        done = int(np.clip(np.searchsorted(times, seconds, "right") - 1, 0, len(times) - 2))
        ahead = (times[-1] + _AHEAD * gaps[-1], _AHEAD * forward[-1], _AHEAD * turn[-1], math.nan)
        columns = (np.append(*pair) for pair in zip((times, forward, turn, heading), ahead, strict=True))
        found = odometry.dead_reckoning(*columns, np.array([seconds, times[done]]))  # type: ignore[call-arg]
        found[:, [X, Y, TRAVELLED]] += self._sum[[X, Y, TRAVELLED]]
        # The device may have stopped short of the extrapolation, but the distance travelled must never decrease.
        self._travelled = float(np.fmax(self._travelled, found[0, TRAVELLED]))
        found[0, TRAVELLED] = self._travelled + 0 * found[0, X]
        self._sum, self._rows, is_new, self._is_new = found[1], self._rows[done:], self._is_new, False
        return found[0] + (np.nan if is_new else 0)
