"""What the columns of readings and times are called, and their units."""

import math
import re
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.sheets import bare_name, unit_of
from semikhorn_dist.readings import LIGHT_M_PER_S

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_DEGREES = {"deg": 1.0, "rad": 180 / math.pi}
_SPELT_OUT = {
    "m": "met(re|er)s?",
    "cm": "centimet(re|er)s?",
    "mm": "millimet(re|er)s?",
    "km": "kilomet(re|er)s?",
    "ft": "f(oo|ee)t",
    "in": "inch(es)?",
    "s": "sec(ond)?s?",
    "ms": "millis(econds?)?|msec",
    "us": "micros(econds?)?|[uµμ]s(ec)?",
    "ns": "nanos(econds?)?|nsec",
    "ps": "picoseconds?",
    "deg": "°|degrees?",
    "rad": "radians?",
    "dbm": "db",
}
NAMES = {
    "time": ("time", "timestamp", "timestamps", "datetime", "unixtime", "epoch", "ts", "t"),
    "device": ("device", "deviceid", "tag", "tagid", "track", "tracks", "user", "userid", "ue", "phone", "phoneid"),
    "station": (
        *("station", "stationid", "ap", "apid", "bs", "bssid", "anchor", "anchorid", "gateway", "gatewayid"),
        *("receiver", "receiverid", "locator", "locatorid", "responder", "gnb", "trp", "cell", "cellid"),
    ),
    "rssi_dbm": ("rssi", "rss", "power", "rxpower", "rsrp", "signal", "signalstrength", "level"),
    "ranges_m": ("range", "ranges", "distance", "dist", "rtt", "tof"),
    "arrival_times_s": ("arrivaltime", "arrivaltimes", "timeofarrival", "toa", "tdoa"),
    "azimuths_deg": ("azimuth", "azimuths", "aoa", "angle", "az"),
    "elevations_deg": ("elevation", "elevations", "elev", "el"),
}
"""Bare names. The first that a header holds is taken."""
_ANY_NAME = "|".join(name for names in NAMES.values() for name in names)


def name_and_unit(heading: Any) -> tuple[str, str]:
    """The bare name, and the unit in its shortest form. The two may be one word, as in distanceMm."""
    name, unit = bare_name(heading), unit_of(heading).removeprefix("in ")
    for short, long in _SPELT_OUT.items():
        if re.fullmatch(f"{short}|{long}", unit):
            return name, short
        joined = (
            None if unit or re.fullmatch(_ANY_NAME, name) else re.fullmatch(f"({_ANY_NAME}|)({short}|{long})", name)
        )
        if joined and (joined[1] or (short in SECONDS and name != short)):
            return joined[1] or "time", short
    return name, unit


def factor_of(heading: str, table: str, source: str) -> float:
    """What brings a column's values to the unit in the name of the ``table``."""
    unit = name_and_unit(heading)[1]
    if table == "rssi_dbm" or not unit:
        return 1.0
    speed = LIGHT_M_PER_S / (2 if "rtt" in heading.lower() else 1)
    factors = {
        "ranges_m": METRES | {name: speed * seconds for name, seconds in SECONDS.items()},
        "arrival_times_s": SECONDS | {"m": 1 / LIGHT_M_PER_S},
    }.get(table, _DEGREES)
    if unit not in factors:
        raise InputError(f"{source}: {heading!r} is in {unit!r}, but its unit must be one of {', '.join(factors)}.")
    return factors[unit]
