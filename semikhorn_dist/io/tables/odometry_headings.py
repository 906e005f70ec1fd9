"""What the headings of odometry mean, in a table and in a live report alike."""

import re
from typing import Any, NamedTuple

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import odometry
from semikhorn_dist.io.tables.quantities import NAMES, factor_among, name_and_unit

_RATE = re.compile(r"(.+?)[\s_/]*(?:per[\s_]*|p|/|_|\s)(s|sec|h)[\s)\]]*", re.IGNORECASE)
"""Matches a heading that ends in a unit per time, as speed_m_s, speed (km/h) and speed_mps do."""
_SECONDS = {"s": 1.0, "sec": 1.0, "h": 3600.0}
_MILE_M = 1609.344
"""A mile in metres. The m of mph is a mile, whereas that of mps is a metre."""


class Unit(NamedTuple):
    name: str
    factor: float
    """The factor that gives metres or radians, or for a rate, those per second."""
    is_rate: bool


def roles_in(header: list[Any]) -> dict[str, int]:
    """Return the index of each role's heading. Empty unless there is a distance or speed, and a direction."""
    names = [name_and_unit(_without_rate(str(heading))[0])[0] for heading in header]
    # A compass heading per second, as in yaw_deg_s, is a rate of turn.
    names = [
        "turn" if name in odometry.HEADINGS["heading"] and _without_rate(str(heading))[1] else name
        for name, heading in zip(names, header, strict=True)
    ]
    spellings = {role: NAMES[role] for role in ("time", "device")} | odometry.HEADINGS
    patterns = {
        role: f"({'|'.join(own)})({'|'.join(odometry.UNITS.get(role, ()))})?" for role, own in spellings.items()
    }
    found = {
        role: places[0]
        for role, pattern in patterns.items()
        if (places := [place for place, name in enumerate(names) if re.fullmatch(pattern, name)])
    }
    return found if "forward" in found and found.keys() & {"turn", "heading"} else {}


def unit_of(heading: str, role: str, source: str) -> Unit:
    """Return the unit that a heading states. Distances are in metres by default, but an angle must name its unit."""
    if re.search(r"(?<![kK])(mph|MPH)\W*$", heading):
        return Unit("mph", _MILE_M / _SECONDS["h"], True)
    plain, seconds = _without_rate(heading)
    name, unit = name_and_unit(plain)
    units = odometry.UNITS[role]
    unit = unit or next(
        (each for each in units if name.removesuffix(each) in odometry.HEADINGS[role] and name.endswith(each)), ""
    )
    if not unit and role != "forward":
        raise InputError(f"{source}: {heading!r} does not say its unit. Call it {name}_rad or {name}_deg.")
    is_rate = seconds is not None or bool(re.search("speed|velocity|rate", name))
    per = ("/h" if seconds == _SECONDS["h"] else "/s") * is_rate
    return Unit((unit or "m") + per, factor_among(units, unit or "m", heading, source) / (seconds or 1), is_rate)


def _without_rate(heading: str) -> tuple[str, float | None]:
    """Return a heading without the time in its unit, and that time in seconds."""
    if name_and_unit(heading)[0] in NAMES["time"] or not (match := _RATE.fullmatch(heading.strip())):
        return heading, None
    return re.sub(r"\s*[(\[]\s*", "_", match[1]), _SECONDS[match[2].lower()]
