"""What the columns of readings and times are called, and their units."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.evidence.kind import SECONDS
from semikhorn_dist.io.tables.sheets import UNITS, bare_name, unit_of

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
_SPELT_OUT |= {unit: unit for unit in UNITS if unit not in _SPELT_OUT}
_IDENTIFIERS = ("mac", "macaddress", "address", "addr", "uuid", "serial", "number", "name", "label")


def _called(*things: str) -> tuple[str, ...]:
    """The headings of a column that names such things: tag and tag_id first, and then tag_mac, tag_name and so on."""
    plain = (thing + end for thing in things for end in ("", "id"))
    return (*plain, *(thing + end for end in _IDENTIFIERS for thing in things))


NAMES = {
    "time": ("time", "timestamp", "timestamps", "datetime", "unixtime", "epoch", "ts", "t"),
    "device": (*_called("device", "tag", "track", "user", "ue", "phone"), "tracks"),
    "station": _called(
        "station", "ap", "bs", "bssid", "anchor", "gateway", "receiver", "locator", "responder", "gnb", "trp", "cell"
    ),
    "reference": ("reference", "ref", "referencestation", "referenceanchor", "refstation", "refanchor", "master"),
} | {table: (*map(bare_name, kind.headings),) for table, kind in KINDS.items()}
"""The accepted headings for each role, as bare names. The first that a header holds is taken."""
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


def words_of(heading: str) -> list[str]:
    """Return a heading's words in lower case, split at punctuation and at capitals."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def unit_stated(heading: str, units: Iterable[str]) -> str:
    """A heading's unit. It may be the last word of any name, as in measuredDistanceMm, if it is one of ``units``."""
    last = name_and_unit(f"x ({words[-1]})")[1] if len(words := words_of(heading)) > 1 else ""
    return name_and_unit(heading)[1] or (last if last in units else "")


def factor_of(heading: str, table: str, source: str) -> float:
    """Return the factor that converts a column's values to the unit in the name of ``table``, such as ranges_m."""
    factors = KINDS[table].units
    unit = unit_stated(heading, factors)
    if not (unit and factors):
        return 1.0
    # A round-trip time is there and back.
    return factor_among(factors, unit, heading, source) / (2 if "rtt" in heading.lower() and unit in SECONDS else 1)


def factor_among(factors: Mapping[str, float], unit: str, heading: str, source: str) -> float:
    if unit not in factors:
        raise InputError(f"{source}: {heading!r} is in {unit!r}, but its unit must be one of {', '.join(factors)}.")
    return factors[unit]
