"""Detect stations that have died, restarted or moved since the fit, from how they hear new samples."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from semikhorn_dist.constants import WATCH

Change = Literal["died", "restarted", "moved"]
Changes = dict[int, Change]
"""What has happened to each changed station, by its index in the job."""


@dataclass(frozen=True)
class Signs:
    """What a batch shows of the stations' health. Arrays are (sample, station), and NaN where a link tells nothing."""

    nearest: np.ndarray
    """(sample,): the fitted sample that each resembles most, or -1."""
    expected: np.ndarray
    """Whether the station should have heard the sample."""
    heard: np.ndarray
    evenness: np.ndarray
    misfits: np.ndarray
    """(sample, station, 2): the misfit and its usual value. Over a sound station's links, their sums are alike."""


class Watch:
    """Sums the signs of batch after batch, and judges the stations by them.

    A place is a sample's most similar fitted sample. Its misfits and expected links count only once, so a device that
    stands still cannot make a station seem to have changed.
    """

    def __init__(self, stations: int) -> None:
        self._seen = {-1}
        self._expected, self._heard, self._judged, self._arrays, self._evenness = np.zeros((5, stations))
        self._misfits = np.zeros((stations, 2))

    @property
    def places(self) -> int:
        return len(self._seen) - 1

    def add(self, signs: Signs) -> None:
        nearest = signs.nearest
        rows = [row for row in np.unique(nearest, return_index=True)[1] if nearest[row] not in self._seen]
        self._seen |= {*nearest.tolist()}
        self._expected += signs.expected[rows].sum(axis=0)
        self._heard += signs.heard.sum(axis=0)
        self._misfits += np.nansum(signs.misfits[rows], axis=0)
        self._judged += np.isfinite(signs.misfits[rows, :, 0]).sum(axis=0)
        # Evenness counts for every sample: after an array's restart, all resemble the same few atypical fitted ones.
        self._evenness += np.nansum(signs.evenness, axis=0)
        self._arrays += np.isfinite(signs.evenness).sum(axis=0)

    def verdict(self, known: Changes) -> Changes:
        """Return the changed stations, including the ``known`` ones, whose misfits were not recorded.

        A station that was known to have died is cleared if it has been heard again.
        """
        died = (self._expected >= WATCH.places) & (self._heard < WATCH.silent * self._expected)
        restarted = (self._arrays >= WATCH.places) & (self._evenness < WATCH.uneven * self._arrays)
        found: Changes = dict.fromkeys(np.flatnonzero(died).tolist(), "died")
        found |= dict.fromkeys(np.flatnonzero(restarted).tolist(), "restarted")
        found |= {b: kind for b, kind in known.items() if kind != "died" or not self._heard[b]}
        # A changed station drags the positions with it, and so makes others seem to have moved.
        if found.keys() <= known.keys() and [*found.values()].count("moved") < WATCH.most:
            found |= dict.fromkeys(self.worst(WATCH.moved / 2, WATCH.moved), "moved")
        return found

    def worst(self, times: float, least: float = 0) -> list[int]:
        """Return the worst station in a list, if its misfit is over both ``times`` the median and ``least``."""
        judged = np.flatnonzero(self._judged >= WATCH.places)
        ratios = self._misfits[judged, 0] / (self._misfits[judged, 1] + 1e-9)
        is_out = len(judged) >= 4 and ratios.max() > max(least, times * np.median(ratios))
        return [int(judged[ratios.argmax()])] if is_out else []

    def fitting(self) -> list[int]:
        """Return the stations whose misfit is nearer to the usual one than to that of a station which has moved."""
        is_fitting = self._misfits[:, 0] < (1 + WATCH.moved) / 2 * self._misfits[:, 1]
        return np.flatnonzero(is_fitting & (self._judged >= WATCH.places)).tolist()


class Lookout:
    """Monitors the stations continuously, with a fresh :class:`Watch` each time that one has seen enough places.

    Those places may all lie in one corner that the map has wrong, so a station has moved only if two verdicts in a row
    say so. It is still tested while it is left out, and counts again once it fits.
    """

    def __init__(self, stations: int) -> None:
        self._watch, self._stations, self._samples = Watch(stations), stations, 0
        self._probation = Watch(stations)
        self._last: Changes = {}
        self.changes: Changes = {}

    def add(self, signs: Signs) -> None:
        self._probation.add(signs)
        is_out = np.isin(np.arange(self._stations), [*self.changes])
        self._watch.add(replace(signs, misfits=np.where(is_out[:, None], np.nan, signs.misfits)))
        self._samples += len(signs.nearest)
        self.changes = {b: kind for b, kind in self.changes.items() if kind != "died" or not signs.heard[:, b].any()}
        # A small site has fewer places, and waits for more samples instead.
        enough = WATCH.renewal if self._samples < 10 * WATCH.renewal else 2 * WATCH.places
        if self._watch.places >= enough:
            fitting = self._probation.fitting()
            known = {b: kind for b, kind in self.changes.items() if kind != "moved" or b not in fitting}
            found = self._watch.verdict(known)
            self._watch, self._probation, self._samples = Watch(self._stations), Watch(self._stations), 0
            self.changes = {b: kind for b, kind in found.items() if kind != "moved" or self._last.get(b) == kind}
            self._last = found
