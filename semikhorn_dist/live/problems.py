"""Whose reports are dropped and why, in sentences for the console, the page and /health."""

import logging
from collections import Counter
from collections.abc import Sequence

from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.live import limits
from semikhorn_dist.live.clocks import Clock

log = logging.getLogger(__name__)

Problem = dict[str, str]
"""One problem, with the keys ``station`` or ``device``, and ``message``."""
Problems = dict[tuple[str, str], Problem]
"""Problems by their reason and the name of the station or device."""

_SPAN_S = 15.0
"""The length of a counting period. Drops are summed over the current period and the one before."""
_MANY, _SHARE = 10, 0.05
"""The fewest dropped reports that make a problem, and for a station also their least share of its reports."""
_MOST_NAMES = 32
"""The most devices or unknown stations that are counted for each reason in a period."""
_OF_STATIONS = {
    "late": "came after their packets had gone on. The service learns to wait for up to "
    f"{limits.WAIT_SECONDS:g} s. If this stays, check the station's link and its clock",
    "repeated": "had the time of the one before. If they are no copies, its clock is stuck or too coarse",
    "bad": "could not be read. The last: {detail}",
    "refused": "met a limit. {detail}",
}
_OF_OTHERS = {
    "unknown": "The site has no station {name!r}, so its reports are dropped. If it is new, add it to the poses, or "
    "run `semikhorn update`. Otherwise check its name.",
    "unreadable": "{count:,} reports of no known station could not be read, and were dropped. The last: {detail}",
    "overloaded": "{count:,} rows of odometry met a limit, and were dropped. {detail}",
    "unnamed": "Some reports name no device, and all count as those of the device 0. If they are of several, its "
    "position is wrong: give each a key called device.{detail}",
    "stuck": "The reports of {name!r} keep the time {detail}, so they are dropped and its position stands still. Its "
    "clock is stuck, or the gateways repeat their last report.",
    "behind": "{count:,} packets or rows of odometry of {name!r} were dropped, since they were older than its last. "
    "Check that one clock gives its times, and that no other device has its name.",
    "unplaced": "{count:,} packets of {name!r} got no position, since they hold nothing that the map can use. Check "
    "which stations hear it, and that those with angles have a facing.",
}
_AT_ONCE = ("unknown", "unnamed")
_WHOSE = {"unknown": "station", "unreadable": "station"}


class Drops:
    """Counts the recently dropped reports by reason and sender, and words the notable counts as problems."""

    def __init__(self, stations: Sequence[StationShape]) -> None:
        self._names, self._begun = [shape.name for shape in stations], 0.0
        self._counts, self._earlier = Counter[tuple[str, str | int]](), Counter[tuple[str, str | int]]()
        self._details: dict[tuple[str, str | int], str] = {}
        self._named = Counter[str]()

    def of_station(self, outcome: str, place: int, count: int = 1, detail: str = "") -> None:
        """Count reports of the station at index ``place``. Taken ones are counted too, to give the share of drops."""
        self._counts[outcome, place] += count
        if detail:
            self._details[outcome, place] = detail

    def of_other(self, reason: str, name: object, detail: str = "") -> None:
        """Count one problem that belongs to no known station, such as a device's or an unknown station's."""
        if (key := (reason, str(name))) not in self._counts:
            if self._named[reason] >= _MOST_NAMES:
                return
            self._named[reason] += 1
        self._counts[key] += 1
        self._details[key] = detail

    def problems(self, now: float) -> Problems:
        if now - self._begun >= _SPAN_S:
            self._begun, self._earlier, self._counts, self._named = now, self._counts, Counter(), Counter()
            self._details = {key: detail for key, detail in self._details.items() if key in self._earlier}
        counts, found = self._counts + self._earlier, Problems()
        for (reason, who), count in counts.items():
            detail = self._details.get((reason, who), "")
            if isinstance(who, str) and (count >= _MANY or reason in _AT_ONCE):
                message = _OF_OTHERS[reason].format(name=who, count=count, detail=detail)
                found[reason, who] = {_WHOSE.get(reason, "device"): who, "message": message}
            elif isinstance(who, int) and reason in _OF_STATIONS and count >= _MANY:
                total, name = sum(counts[outcome, who] for outcome in ("taken", *_OF_STATIONS)), self._names[who]
                if count >= _SHARE * total:
                    why = _OF_STATIONS[reason].format(detail=detail).removesuffix(".")
                    message = f"Positions lack {count:,} of the last {total:,} reports of {name!r}, which {why}."
                    found[reason, name] = {"station": name, "message": message}
        return found


def of_clocks(clocks: Sequence[Clock], stations: Sequence[StationShape]) -> Problems:
    found = Problems()
    for clock, name in ((clock, shape.name) for clock, shape in zip(clocks, stations, strict=True) if clock.offset):
        message = (
            f"The clock of {name!r} is {abs(clock.offset):,.2f} s {'ahead of' if clock.offset > 0 else 'behind'} the "
            "other stations'. Its times are corrected as far as their arrivals allow. Set it, as by NTP."
        )
        found["clock", name] = {"station": name, "message": message}
    return found


class Console:
    """Logs each problem once, when it begins."""

    def __init__(self) -> None:
        self._told = set[tuple[str, str]]()

    def tell(self, problems: Problems) -> None:
        for key in (key for key in problems if key not in self._told):
            log.warning(f"Warning: {problems[key]['message']}")
        self._told = {*problems}
