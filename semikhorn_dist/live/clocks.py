"""What is learned of each station's clock and of its link: an offset for its times, and how long to wait for it.

A station's lead is how far its latest time of a device is ahead of the median station's. Arrivals alone cannot tell a
clock that is behind from a link that is slow. So a small lead is first put down to the links, and a large one to the
clock. If the station's readings then misfit, the other explanation is tried, and the better one stays.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median, median_low

import numpy as np

from semikhorn_dist.live import limits
from semikhorn_dist.solver.assess.watch import Signs

SLOWEST_LINK_S = 1.5
"""A gateway that flushes once a second stays within this. A larger lead is first put down to the clock."""
_LEAST_LEAD_S = 0.05
"""Networks differ by so much, and a walker goes no measurable way in it."""
_LEADS, _FEWEST_LEADS = 12, 3
"""That are kept of a station, and from which something is concluded."""
_PEAKS = 8
"""Seconds in which a station was heard. It is waited for as long as it took in the second worst of them."""
_MARGIN = 1.25
"""On that."""
_TRIAL_LINKS, _TRIAL_S = 30, 2.0
"""On which an explanation is judged. In that time, the packets that were gathered under the other are done."""
_MISFIT, _BETTER = 1.5, 1.2
"""Times the median station's misfit, beyond which the other explanation is tried; and by which that must be better."""

Links = dict[int, tuple[float, float]]
"""By station: the time in its latest report of a device, and when that came."""


@dataclass(slots=True)
class Clock:
    """Of one station. Times without a name are the service's."""

    offset: float = 0.0
    """What is taken from its times."""
    heard: float = -math.inf
    lateness: float = 0.0
    """The most by which a report came after its packet's first, in this second."""
    peaks: deque[float] = field(default_factory=lambda: deque(maxlen=_PEAKS))
    leads: deque[float] = field(default_factory=lambda: deque(maxlen=_LEADS))
    lead: float = 0.0
    """The least of the middle half of those, or 0 if they do not agree."""
    choice: bool | None = None
    """Whether its clock is off, once the readings have had a say."""
    misfits: dict[bool, float] = field(default_factory=dict)
    """Under each choice that was tried."""

    @property
    def is_off(self) -> bool:
        is_open = self.choice is not None and _LEAST_LEAD_S < abs(self.lead) < limits.WAIT_SECONDS
        return bool(self.choice) if is_open else abs(self.lead) > SLOWEST_LINK_S


class Clocks:
    def __init__(self, stations: int, deadline: float) -> None:
        self.each, self._deadline = [Clock() for _ in range(stations)], deadline
        self.waits: dict[int, float] = {}
        """Of the stations that need longer than the deadline."""
        self._second = self._trial = -math.inf
        self._tally = np.zeros((4, stations))
        """Of the present trial: each station's links, those that were alone in their packet, and the two misfits."""

    def note(self, station: int, lateness: float) -> None:
        clock = self.each[station]
        if clock.lateness < lateness <= limits.WAIT_SECONDS:
            clock.lateness = lateness
            self._wait(station, max(_MARGIN * lateness, self.waits.get(station, 0)))

    def tick(self, now: float) -> None:
        if now - self._second < 1:
            return
        for station, clock in enumerate(self.each):
            if clock.heard > self._second:
                clock.peaks.append(clock.lateness)
            peaks, clock.lateness = sorted(clock.peaks), 0.0
            is_there = peaks and now - clock.heard < limits.SILENT_SECONDS
            self._wait(station, _MARGIN * peaks[-1 - (len(peaks) > _PEAKS / 2)] if is_there else 0)
        self._second = now

    def compare(self, links: Links, now: float) -> None:
        """Note the stations' leads at one device."""
        read = {b: seconds - came for b, (seconds, came) in links.items() if now - came < limits.WAIT_SECONDS}
        if len(read) >= min(3, len(self.each)):
            middle = median_low(value - self.each[b].offset for b, value in read.items())
            for b, value in read.items():
                self.each[b].leads.append(value - middle)
                self._conclude(self.each[b])

    def judge(self, signs: Signs, now: float) -> None:
        """By how well the stations' readings fit, and by whether they found their packets at all."""
        doubted = [b for b, clock in enumerate(self.each) if _LEAST_LEAD_S < abs(clock.lead) < limits.WAIT_SECONDS]
        if not doubted:
            self._trial, self._tally[:] = now, 0
            return
        is_alone = signs.heard & (signs.heard.sum(axis=1, keepdims=True) == 1)
        self._tally += [signs.heard.sum(axis=0), is_alone.sum(axis=0), *np.nansum(signs.misfits, axis=0).T]
        links, alone, found, usual = self._tally
        if now - self._trial < _TRIAL_S or not (doubted := [b for b in doubted if links[b] >= _TRIAL_LINKS]):
            return
        misfits = np.maximum(found / (usual + 1e-9), 1) * (1 + 2 * alone / links.clip(1))
        misfits /= np.median(misfits[links > 0])
        # One wrong clock makes the others misfit too, so only the worst is changed.
        for b in sorted(doubted, key=lambda b: -misfits[b]):
            clock = self.each[b]
            clock.misfits[clock.is_off] = misfits[b]
            if misfits[b] > max(_MISFIT, _BETTER * clock.misfits.get(not clock.is_off, 0)):
                clock.choice = not clock.is_off
                self._conclude(clock)
                break
        self._trial, self._tally[:] = now, 0

    def _conclude(self, clock: Clock) -> None:
        leads = sorted(clock.leads)
        low, high = leads[len(leads) // 4], leads[-1 - len(leads) // 4]
        # While a clock is set, or a gateway sends its backlog, the leads are far apart.
        if len(leads) < _FEWEST_LEADS or high - low > SLOWEST_LINK_S:
            return
        clock.lead = min(max(low, 0), high)
        if not clock.is_off:
            clock.offset = 0.0
        elif not low <= clock.offset <= high:
            clock.offset = median(leads)

    def _wait(self, station: int, seconds: float) -> None:
        if seconds > self._deadline:
            self.waits[station] = min(seconds, limits.WAIT_SECONDS)
        else:
            self.waits.pop(station, None)
