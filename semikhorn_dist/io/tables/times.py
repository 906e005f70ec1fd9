"""A column of times, as seconds."""

import logging
import math
import re
from datetime import UTC, datetime, time, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import SECONDS
from semikhorn_dist.io.tables.numbers import numbers_in
from semikhorn_dist.io.tables.quantities import name_and_unit
from semikhorn_dist.io.tables.sheets import UNKNOWN, Sheet

log = logging.getLogger(__name__)

_UNIX = (1e9, 4e9)
"""Seconds since 1970, from 2001 to 2096. A thousand times as many are milliseconds, and so on."""


def read_times(sheet: Sheet, heading: str, cells: list[tuple[int, Any]]) -> np.ndarray:
    """From (line, cell) pairs with numbers in the heading's unit, or dates as ISO 8601 or a workbook writes them."""
    if any(isinstance(cell, datetime | time | timedelta) or ":" in str(cell) for _, cell in cells):
        return np.array([_seconds(cell, f"{sheet.source}, line {line}") for line, cell in cells])
    times = numbers_in(sheet, [(line, [cell]) for line, cell in cells])[:, 0]
    known = np.unique(times[np.isfinite(times)])
    if len(known) > 1 and 30_000 < known[0] < known[-1] < 60_000 and np.median(np.diff(known)) < 5e-4:
        log.warning(f"{sheet.source}: {heading} looks like a spreadsheet's days, but is taken as seconds.")
    return times * _unit(heading, known[0] if len(known) else 0)


def seconds_of(heading: str, cell: str | float) -> float:
    """The same for one time."""
    return _seconds(cell, heading) if isinstance(cell, str) else cell * _unit(heading, cell)


def _unit(heading: str, time: float) -> float:
    since_1970 = (unit for unit in SECONDS.values() if _UNIX[0] < unit * time < _UNIX[1])
    return _stated_unit(heading) or next(since_1970, 1.0)


@lru_cache(64)
def _stated_unit(heading: str) -> float | None:
    return SECONDS.get(name_and_unit(heading)[1])


def _seconds(cell: Any, where: str) -> float:
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if (text := str(cell)).lower() in UNKNOWN:
        return math.nan
    try:
        moment = datetime.fromisoformat(f"1970-01-01 {text}" if re.match(r"\d\d:", text) else text.replace("/", "-"))
    except ValueError:
        raise InputError(f"{where}: {text[:40]!r} is neither seconds nor a time as 2024-01-31 12:00:00.5.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
