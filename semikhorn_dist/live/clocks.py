"""Estimate each station's clock offset, and how long packets should wait for its reports.

A station's lead is how far its latest timestamp of a device, less the time of arrival, is ahead of the median
station's. Arrival times cannot tell a clock that is behind from a slow network link. So a small lead is first put down
to the links, and a large one to the clock. If the station's readings then misfit, the other explanation is tried, and
the better one stays.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median, median_low

import numpy as np

from semikhorn_dist.live import limits
from semikhorn_dist.solver.assess.watch import Signs

SLOWEST_LINK_S = 1.5
"""The largest lead that is first put down to the links. A gateway that flushes once a second stays within it."""
LEAST_LEAD_S = 0.05
"""The smallest lead that matters. Network delays differ by this much, and a walker hardly moves in this time."""
_LEADS, _FEWEST_LEADS = 12, 3
"""The number of leads that are kept for each station, and the fewest from which its offset is estimated."""
_PEAKS = 8
"""The number of seconds with reports for which a station's peak lateness is kept. The second worst sets its wait."""
_MARGIN = 1.25
"""The safety factor from a station's lateness to the time that packets wait for it."""
_TRIAL_LINKS, _TRIAL_S = 30, 2.0
"""The fewest links of a station, and the shortest time, over which an explanation of its lead is tested.

The time lets the packets that were gathered under the other explanation pass.
"""
_MISFIT, _BETTER = 1.5, 1.2
"""The misfit, relative to the median station's, beyond which the other explanation of a lead is tried.

If that was tried before, the present misfit must also exceed ``_BETTER`` times the misfit under it.
"""

Links = dict[int, tuple[float, float]]
"""For one device, by station: the timestamp of the station's latest report, and when that report arrived."""


@dataclass(slots=True)
class Clock:
    """The timing of one station's reports. Times are in seconds, and ``heard`` is by the service's clock."""

    offset: float = 0.0
    """The seconds that are subtracted from the station's timestamps."""
    heard: float = -math.inf
    lateness: float = 0.0
    """The longest time by which a report arrived after the first of its packet, within the current second."""
    peaks: deque[float] = field(default_factory=lambda: deque(maxlen=_PEAKS))
    leads: deque[float] = field(default_factory=lambda: deque(maxlen=_LEADS))
    lead: float = 0.0
    """The value nearest to 0 within the interquartile range of ``leads``, so 0 if they disagree in sign."""
    choice: bool | None = None
    """Whether the clock is off, as decided by the readings' misfit. None until the misfit has forced a change."""
    misfits: dict[bool, float] = field(default_factory=dict)
    """The station's relative misfit under each value of ``choice`` that was tried."""

    @property
    def is_off(self) -> bool:
        is_open = self.choice is not None and LEAST_LEAD_S < abs(self.lead) < limits.WAIT_SECONDS
        return bool(self.choice) if is_open else abs(self.lead) > SLOWEST_LINK_S


class Clocks:
    """The timing of all stations. ``deadline`` is the least time that a packet waits for missing reports."""

    def __init__(self, stations: int, deadline: float) -> None:
        self.each, self._deadline = [Clock() for _ in range(stations)], deadline
        self.waits: dict[int, float] = {}
        """The seconds to wait for each station that needs longer than the deadline."""
        self._second = self._trial = -math.inf
        self._tally = np.zeros((4, stations))
        """(4, station) sums over the current trial: links, links alone in their packet, misfit and usual misfit."""

    def note(self, station: int, lateness: float) -> None:
        """Record that a report arrived ``lateness`` seconds after its packet's first, and wait longer if needed."""
        clock = self.each[station]
        if clock.lateness < lateness <= limits.WAIT_SECONDS:
            clock.lateness = lateness
            self._wait(station, max(_MARGIN * lateness, self.waits.get(station, 0)))

    def tick(self, now: float) -> None:
        """Once a second, set each station's wait anew from its recent peaks of lateness."""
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
        """Record each station's lead, from the latest reports of one device."""
        read = {b: seconds - came for b, (seconds, came) in links.items() if now - came < limits.WAIT_SECONDS}
        if len(read) >= min(3, len(self.each)):
            middle = median_low(value - self.each[b].offset for b, value in read.items())
            for b, value in read.items():
                self.each[b].leads.append(value - middle)
                self._conclude(self.each[b])

    def judge(self, signs: Signs, now: float) -> None:
        """Test the explanations of the stations' leads, and switch that of at most one station.

        A station scores badly if its readings misfit, or if its reports end up alone in their packets.
        """
        doubted = [b for b, clock in enumerate(self.each) if LEAST_LEAD_S < abs(clock.lead) < limits.WAIT_SECONDS]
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
        """Update the clock's ``lead`` and ``offset`` from its recent leads."""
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
