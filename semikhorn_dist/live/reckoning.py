"""A device's odometry as it comes, row by row, and its dead reckoning at the times of its packets."""

import math
import re
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from semikhorn_dist.evidence import odometry
from semikhorn_dist.evidence.odometry import HAS_COMPASS, TRAVELLED, TURNED, X, Y
from semikhorn_dist.live import limits

_MOST_ROWS = 1000
"""That wait for a packet. Beyond that they are summed up."""
_AHEAD = 2.0
"""Gaps between two rows: for so long after its last, a device is taken to go on as it did."""
_PER_SECOND = {"": 1.0, "s": 1.0, "sec": 1.0, "h": 1 / 3600}


class Key(NamedTuple):
    name: str
    factor: float
    """To metres or radians."""
    is_rate: bool


class Move(NamedTuple):
    """Since the device's last row, or else in a second. NaN where it is not given."""

    forward_m: float
    turn_rad: float
    heading_rad: float
    is_speed: bool = False
    is_turn_rate: bool = False


def keys_of_odometry(keys: list[str]) -> list[Key | None]:
    """Those of the way, the turn and the heading. Empty unless there are a way and a direction."""
    found: dict[str, Key] = {}
    for key in keys:
        letters = re.sub(r"[\W_]", "", key.lower())
        for role, names in odometry.HEADINGS.items():
            units = odometry.UNITS[role] | ({"": 1.0} if role == "forward" else {})
            # Hours go with kilometres alone, since the m of mph is a mile.
            if match := re.fullmatch(f"({'|'.join(names)})({'|'.join(units)})(?:per|p)?(s|sec|h|)", letters):
                name, unit, time = match.groups()
                is_rate = bool(time or re.search("speed|velocity|rate", name))
                if time != "h" or unit == "km":
                    own = "turn" if role == "heading" and is_rate else role
                    found.setdefault(own, Key(key, units[unit] * _PER_SECOND[time], is_rate))
    return [*map(found.get, odometry.HEADINGS)] if "forward" in found and len(found) > 1 else []


class Reckoning:
    def __init__(self) -> None:
        self._begin()

    def _begin(self) -> None:
        self._rows: list[tuple[float, Move]] = []
        """In the order of time. The first is summed up already."""
        self._sum = np.zeros(len(odometry.COLUMNS))
        self._is_new = True

    def add(self, seconds: float, move: Move) -> str:
        """Returns what became of the row: "taken", "repeated" or "late"."""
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
        """The dead reckoning then, or NaN. Times must not go back.

        The first is NaN too, which keeps it apart from that of an earlier beginning.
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
        self._sum, self._rows, is_new, self._is_new = found[1], self._rows[done:], self._is_new, False
        return found[0] + (np.nan if is_new else 0)
