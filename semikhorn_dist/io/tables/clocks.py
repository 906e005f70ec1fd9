"""Times that were written without their year, their day, their AM or PM, or the zeros that lead their fraction.

What is missing shows in the order of the rows, or in ``near``: the times of the data that the table goes with.
"""

import logging
from datetime import UTC
from typing import Any

import numpy as np

from semikhorn_dist.io.tables.dates import ANY_YEAR, DAY_S, HOUR_S, Stamp
from semikhorn_dist.io.tables.sheets import Sheet

log = logging.getLogger(__name__)

Cells = list[tuple[int, Any]]
"""The cells of a column, each with its line number."""

_SHORT_STEP = 1 / 24
"""A share of a clock's period. A reading that falls back by all but this much has passed midnight or the full hour."""
_FEWEST_STEPS = 3
"""The fewest steps against the order of the rows that make a pattern. One or two may be rows that came late."""


def in_rounds(seconds: np.ndarray, period: float, near: np.ndarray | None) -> np.ndarray:
    """Unwrap a clock that restarts after each ``period``: into the span of ``near``, or else from row to row."""
    if near is not None and max(np.nanmax(near) - np.nanmin(near), np.nanmax(seconds)) < period:
        return seconds + period * np.round(((np.nanmax(near) + np.nanmin(near)) / 2 - seconds) / period)
    rows = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[rows], prepend=seconds[rows[0]]) / period
    is_short = np.abs(steps - np.round(steps)) < _SHORT_STEP
    if seconds[rows].max() >= period or is_short.mean() < 0.9:  # These are durations, or the rows are in no order.
        return seconds
    rounds, continued = -np.cumsum(np.round(steps) * is_short), seconds.copy()
    continued[rows] += period * (rounds - rounds.min())
    return continued


def past_new_year(seconds: np.ndarray, near: np.ndarray | None) -> np.ndarray:
    """Unwrap dates without a year, which all lie in ``ANY_YEAR``, where they run from December on to January."""
    start, year = ANY_YEAR.replace(tzinfo=UTC).timestamp(), 366 * DAY_S
    if not start <= np.fmin.reduce(seconds) <= np.fmax.reduce(seconds) < start + year:
        return seconds
    # Real years differ in length, so only data that has no years either can say which round it is.
    own = near - start if near is not None and start <= np.nanmin(near) < start + year else None
    return start + in_rounds(seconds - start, year, own)


def past_noon(sheet: Sheet, cells: Cells, dates: list[str], seconds: np.ndarray) -> np.ndarray:
    """Unwrap a 12-hour clock without AM or PM, where it runs from 12:59 on to 1:00 within a date, and warn of it."""
    continued, day = seconds.copy(), np.array(dates)
    for rows in (day == date for date in {*day[np.isfinite(seconds)]}):
        continued[rows] = HOUR_S + in_rounds(seconds[rows] - HOUR_S, DAY_S / 2, None)
    if not (is_moved := continued > seconds + HOUR_S).any():
        return seconds
    line, cell = cells[is_moved.argmax()]
    log.warning(
        f"{sheet.source}, line {line}: the clock goes from 12 on to 1, so {str(cell)[:40]!r} and its like are read as "
        "twelve hours later. If that is wrong, so is the order of the samples. Write AM and PM, or a 24-hour clock."
    )
    return continued


def with_padding(sheet: Sheet, cells: Cells, stamps: list[Stamp]) -> np.ndarray:
    """Return the stamps' seconds. If it puts the rows in order, 12:00:01.50 is read as 12:00:01.050, with a warning."""
    seconds, width = np.array([each.seconds for each in stamps]), max(len(each.fraction) for each in stamps)
    moves = {own: float(f"0.{own:0>{width}}") - float(f"0.{own}") for own in {each.fraction for each in stamps}}
    padded = seconds + [moves[each.fraction] for each in stamps]
    if _disorder(seconds) < _FEWEST_STEPS + 2 * _disorder(padded):
        return seconds
    line, cell = cells[(padded < seconds).argmax()]
    log.warning(
        f"{sheet.source}, line {line}: the times run back and forth, unless the fraction in {str(cell)[:40]!r} and its "
        "like lacks leading zeros, so those are added. If that is wrong, so is the order of the samples. Write all "
        "fractions with the same number of digits."
    )
    return padded


def _disorder(seconds: np.ndarray) -> int:
    """The number of steps that go against the order of the rows, whether the newest come last or first."""
    steps = np.diff(seconds)
    return int(min((steps < 0).sum(), (steps > 0).sum()))
