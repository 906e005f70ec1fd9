"""Dates and clock times as text, with every meaning that a column of them may have."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

from dateutil import parser

DAY_S, HOUR_S = 86_400.0, 3_600.0
ORDERS = {"mdy": "month, day, year", "dmy": "day, month, year", "ymd": "year, month, day"}
"""The orders in which a date's numbers may stand."""

SHEET_DAYS = (30_000, 60_000)
"""The plausible range of a spreadsheet's dates, which it stores as counts of days: 1982 to 2064."""
SHEET_1970 = 25_569
"""A spreadsheet's count of days on 1 January 1970."""

_CLOCK = re.compile(r"(?<!\d)(\d{1,3}):([0-5]?\d)(?::([0-5]?\d|60))?(?:[.,:](\d+))?(?!\d)\s*([ap]\.?m\b\.?)?", re.I)
_COMPACT = re.compile(
    r"((?:19|20)\d\d-?(?:0[1-9]|1[0-2])-?[0-3]\d)[T_ -]?([0-2]\d)[-.]?([0-5]\d)[-.]?([0-5]\d)"
    r"(?:[.,_-](\d+)|(\d{3}|\d{6}))?(Z|[-+]\d\d:?(?:\d\d)?)?"
)
"""A time without colons, as in 20240131T120000Z, 20240131120000 and 2024-01-31_12-00-00."""
_NUMERIC = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{4}|\d\d?)([-/.]) ?(\d\d?)(?:\2 ?(\d{4}|\d\d?))?\.?")
"""A date in numbers, perhaps after a weekday and perhaps without its year."""
_DAYS = re.compile(r"(-?\d+) days?,? ?\+?")
ANY_YEAR = datetime(2000, 1, 1)
"""The default for dates without a year. It is a leap year, so every day exists."""


class Stamp(NamedTuple):
    date: str
    """The date as it was written. Empty for a clock time or a duration."""
    seconds: float
    """The seconds since that day's midnight in UTC. A clock of two numbers counts as minutes and seconds."""
    is_short: bool = False
    """Whether the clock has two numbers."""
    fraction: str = ""
    """The digits after the whole seconds, as they were written."""


def is_stamp(cell: Any) -> bool:
    """Whether a cell is meant as a date or a clock time, and not as a number."""
    text = str(cell)
    return ":" in text or bool(_COMPACT.fullmatch(text) or re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{1,4}", text))


def is_time(cell: Any) -> bool:
    """Whether a cell is a clock time with or without a date, and not a date alone or an address with colons."""
    try:
        date = stamp_of(cell).date
    except (ValueError, OverflowError):
        return False
    return date != str(cell) and bool(not date or midnights([date]))


def stamp_of(cell: Any) -> Stamp:
    """Parse a cell into its date and its time of day. Raises a ValueError for a cell that is no time."""
    if isinstance(cell, timedelta):
        return Stamp("", cell.total_seconds())
    text = cell.isoformat() if isinstance(cell, datetime | time) else str(cell)
    if compact := _COMPACT.fullmatch(text):
        text = "{} {}:{}:{}.{}{}0{}".format(*compact.groups(""))
    if not (clock := _CLOCK.search(text)):
        if not is_stamp(text):
            raise ValueError(text)
        return Stamp(text, 0.0)
    first, second, third, fraction, half = clock.groups("")
    date, after = text[: clock.start()].rstrip(" T_:,@-"), text[clock.end() :].strip()
    if year_or_date := re.search(r"(?:^|\s)(\d{4}|\d+[-/.]\d+[-/.]\d+)$", after):  # As in Wed Jan 31 12:00:00 UTC 2024.
        date, after = f"{date} {year_or_date[1]}".strip(), after[: year_or_date.start()]
    rest = float(f"0.{fraction}") - _zone_s(after)
    if (text.startswith("-") and not date) or re.fullmatch(r"\d{1,4}", date):
        raise ValueError(text)
    if not (third or date or half or after):
        return Stamp("", 60 * int(first) + int(second) + rest, is_short=True, fraction=fraction)
    hours = int(first) % 12 + 12 * (half[0] in "pP") if half else int(first)
    seconds = HOUR_S * hours + 60 * int(second) + int(third or 0) + rest
    if days := _DAYS.fullmatch(date):
        return Stamp("", seconds + DAY_S * int(days[1]), fraction=fraction)
    return Stamp(date, seconds, fraction=fraction)


def midnights(dates: Iterable[str], orders: Iterable[str] = ORDERS) -> dict[str, dict[str, float]]:
    """For each order in which all dates exist, map them to seconds since 1970. Orders that agree count as one."""
    found: dict[str, dict[str, float]] = {}
    distinct = {*dates}
    for order in orders:
        with suppress(ValueError, OverflowError):
            if (own := {date: _midnight(date, order) for date in distinct}) not in found.values():
                found[order] = own
    return found


@lru_cache(4096)
def _midnight(date: str, order: str) -> float:
    if date.isdecimal() and SHEET_DAYS[0] < int(date) < SHEET_DAYS[1]:
        return (int(date) - SHEET_1970) * DAY_S
    if not (numeric := _NUMERIC.fullmatch(date)):
        return parser.parse(date, default=ANY_YEAR, ignoretz=True).replace(tzinfo=UTC).timestamp()
    first, separator, second, third = numeric.groups()
    # A whole year in front settles the order, and all who write points put the day first.
    order = "ymd" if len(first) == 4 else "dmy" if separator == "." else order
    numbers = dict(
        zip(order if third else order.replace("y", ""), map(int, filter(None, (first, second, third))), strict=True)
    )
    year = numbers.get("y", ANY_YEAR.year)
    return datetime(year + 2000 * (year < 100), numbers["m"], numbers["d"], tzinfo=UTC).timestamp()


@lru_cache(256)
def _zone_s(text: str) -> float:
    """How far a zone is ahead of UTC. A name such as CET is not unique, and counts as no zone."""
    if not text:
        return 0.0
    # dateutil would read GMT+1 as POSIX does, as an hour behind.
    plain = re.sub(r"^(GMT|UTC)(?=[-+])|\s*[(\[].*", "", text)
    if not re.fullmatch(r"[A-Za-z]{1,5}|[-+][\d:]+( [A-Z]+)?", plain):
        raise ValueError(text)
    moment = parser.parse(f"2000-01-01 00:00:00 {plain}", tzinfos=lambda _, offset: offset or 0)
    return (moment.utcoffset() or timedelta()).total_seconds()
