"""A column of times, as seconds."""

import logging
import math
import re
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import SECONDS
from semikhorn_dist.io.tables.clocks import Cells, in_rounds, past_new_year, past_noon, with_padding
from semikhorn_dist.io.tables.dates import (
    DAY_S,
    HOUR_S,
    ORDERS,
    SHEET_1970,
    SHEET_DAYS,
    Stamp,
    is_stamp,
    midnights,
    stamp_of,
)
from semikhorn_dist.io.tables.numbers import numbers_in
from semikhorn_dist.io.tables.quantities import unit_stated, words_of
from semikhorn_dist.io.tables.sheets import UNKNOWN, Sheet, bare_name

log = logging.getLogger(__name__)

_UNIX = (1e9, 4e9)
"""The plausible range of seconds since 1970: 2001 to 2096. A thousand times as many are milliseconds, and so on."""
_LONG_UNITS = {"min(ute)?s?": ("min", 60.0), "h|hrs?|hours?": ("h", HOUR_S), "d|days?": ("days", DAY_S)}
_DATE_NAMES = ("date", "datum", "day")
_NO_TIME = "is neither seconds nor a time such as 2024-01-31 12:00:00.5"


class _Meaning(NamedTuple):
    """One way to read a column."""

    words: str
    seconds: np.ndarray


def read_times(sheet: Sheet, heading: str, cells: Cells, near: np.ndarray | None = None) -> np.ndarray:
    """Read numbers in the heading's unit, dates or clock times. A column called date gives the day of clock times.

    ``near`` are the times of the data that the table goes with. They settle what the table leaves open.
    """
    known = [cell for cell in {cell for _, cell in cells} if str(cell).lower() not in UNKNOWN]
    is_counted = stated_unit(heading) and not any(":" in str(cell) for cell in known)
    # A large number may happen to look like a date without colons, so those count only if all are such.
    # Otherwise most cells decide, so that an error names the stray one.
    if not is_counted and known and (all(map(is_stamp, known)) or 2 * sum(":" in str(c) for c in known) >= len(known)):
        meanings = [*_of_stamps(sheet, heading, cells, near)]
    else:
        meanings = [*_of_numbers(sheet, heading, cells, near)]
    words, seconds = _chosen(meanings, near, f"{sheet.source}: the column {heading!r}")
    if known:
        sheet.use(heading, f"time, as {words}")
    _note_unset_clock(sheet, cells, seconds)
    return seconds


def seconds_of(heading: str, cell: str | float | datetime) -> float:
    """Convert one time to seconds, as :func:`read_times` does a column. A date that could mean two days is refused."""
    if not isinstance(cell, str | datetime):
        return cell * (stated_unit(heading) or _unit_since_1970(cell) or ("s", 1.0))[1]
    if (text := str(cell).strip()).lower() in UNKNOWN:
        return math.nan
    try:
        if not is_stamp(text) or (text.isdecimal() and stated_unit(heading)):
            return seconds_of(heading, float(text.replace(",", ".")))
        stamp = stamp_of(text)
        days = [each[stamp.date] for each in midnights([stamp.date]).values()] if stamp.date else [0.0]
    except (ValueError, OverflowError):
        days = []
    if len(days) != 1:
        fault = "may have the day or the month first. Write it as 2024-01-31" if days else _NO_TIME
        raise InputError(f"{heading}: {text[:40]!r} {fault}.")
    return days[0] + stamp.seconds * (60 if stamp.is_short and re.fullmatch(r"[\d:]+", text) else 1)


@lru_cache(64)
def stated_unit(heading: str) -> tuple[str, float] | None:
    """The unit of time that a heading ends in, and its seconds."""
    if ":" in heading:  # It states a form, such as mm:ss.
        return None
    if (unit := unit_stated(heading, SECONDS)) in SECONDS:
        return unit, SECONDS[unit]
    words = words_of(heading)
    last = words[-1] if len(words) > 1 else ""
    return next((unit for names, unit in _LONG_UNITS.items() if re.fullmatch(names, last) and "of" not in words), None)


def _unit_since_1970(number: float) -> tuple[str, float] | None:
    return next(((name, unit) for name, unit in SECONDS.items() if _UNIX[0] < unit * number < _UNIX[1]), None)


def _of_numbers(sheet: Sheet, heading: str, cells: Cells, near: np.ndarray | None) -> Iterator[_Meaning]:
    numbers = numbers_in(sheet, [(line, [cell]) for line, cell in cells])[:, 0]
    known = np.sort(numbers[np.isfinite(numbers)])
    middle = known[len(known) // 2] if len(known) else 0.0
    if not stated_unit(heading) and (usual := _unit_since_1970(middle)):
        # Gateways of different makes may share a log, one in seconds and one in milliseconds.
        fits = [(_UNIX[0] < unit * numbers) & (unit * numbers < _UNIX[1]) for unit in SECONDS.values()]
        yield _Meaning(f"{usual[0]} since 1970", numbers * np.select(fits, [*SECONDS.values()], usual[1]))
        return
    name, unit = stated_unit(heading) or ("s", 1.0)
    if (likely := _unit_since_1970(middle)) and likely[1] < unit:
        raise InputError(
            f"{sheet.source}: the column {heading!r} says {name}, but holds {middle:.0f}, which looks like {likely[0]} "
            f"since 1970. Call it time_{likely[0]}."
        )
    if not stated_unit(heading) and _are_clock_digits(known):
        hours, minutes, seconds = numbers // 10_000, numbers // 100 % 100, numbers % 100
        yield _Meaning("hhmmss", in_rounds(HOUR_S * hours + 60 * minutes + seconds, DAY_S, near))
    if len(known) and SHEET_DAYS[0] < known[0] <= known[-1] < SHEET_DAYS[1]:
        days = _Meaning("a spreadsheet's days", np.round((numbers - SHEET_1970) * DAY_S, 4))
        if name == "days" or (not stated_unit(heading) and _are_days(known)):
            yield days
            return
        if near is not None and not stated_unit(heading):
            yield days
    elif not stated_unit(heading) and near is None and _are_days(known):
        log.warning(
            f"{sheet.source}: the column {heading!r} is taken as seconds, but its steps are so small that it may hold "
            "a spreadsheet's days. If so, call it time (days), or tracks are smoothed wrongly. If not, call it time_s."
        )
    seconds, (date_heading, dates) = numbers * unit, _dates_beside(sheet, heading, cells)
    if len({*dates} - {""}) < 2 or np.nanmax(seconds, initial=0) > DAY_S:
        yield _Meaning(name, seconds)
        return
    sheet.use(date_heading, "the date of the time")
    yield from _on_days(sheet, date_heading, cells, dates, seconds, near)


def _are_clock_digits(times: np.ndarray) -> bool:
    """Whether sorted numbers leap from 59 to the next 100, and never end in 60 to 99, as 120559 and 120600 do."""
    leaps = (np.diff(times // 100) == 1) & (np.diff(times) < 45)
    return bool(leaps.any() and times[0] >= 0 and times[-1] < 240_000 and (times % 100 < 60).all() and len(times) > 20)


def _are_days(times: np.ndarray) -> bool:
    """Whether times would, as seconds, make a recording of a few seconds with thousands of readings in each."""
    steps = np.diff(np.unique(times))
    return bool(len(steps) > 1 and steps.sum() < 10 and np.median(steps) < 5e-4)


def _of_stamps(sheet: Sheet, heading: str, cells: Cells, near: np.ndarray | None) -> Iterator[_Meaning]:
    stamps = _stamps(sheet, cells)
    seconds, dates = with_padding(sheet, cells, stamps), [each.date for each in stamps]
    is_short, date_heading = any(each.is_short for each in stamps), heading
    is_whole = not any(re.search("[.,]", str(cell)) for _, cell in cells) and np.nanmax(seconds) < 24 * 60
    if not any(dates) and (beside := _dates_beside(sheet, heading, cells))[1] and (is_whole or not is_short):
        date_heading, dates = beside
        seconds = seconds * (60 if is_short else 1)
        sheet.use(date_heading, "the date of the time")
    is_twelve = not is_short and HOUR_S <= np.nanmin(seconds) <= np.nanmax(seconds) < 13 * HOUR_S
    if is_twelve and near is None:
        seconds = past_noon(sheet, cells, dates, seconds)

    def matched(meaning: _Meaning) -> _Meaning:
        """Move to the afternoon the times that lie before ``near``, and within it twelve hours later."""
        # Beside data of many hours, such a time may as well be of the morning, just before the data begins.
        if not is_twelve or near is None or np.nanmax(near) - np.nanmin(near) > DAY_S / 4:
            return meaning
        first, later = np.nanmin(near), meaning.seconds + DAY_S / 2
        is_later = (meaning.seconds < first) & (first <= later) & (later <= np.nanmax(near))
        return meaning._replace(seconds=np.where(is_later, later, meaning.seconds))

    if any(dates):
        yield from map(matched, _on_days(sheet, date_heading, cells, dates, seconds, near))
        if near is not None and np.nanmax(near) < _UNIX[0] / 10:  # The data has no dates.
            yield _Meaning("the time of day", in_rounds(seconds, DAY_S, near))
    elif is_short:
        if is_whole and not re.search("(?<!h:)mm?:ss", heading.lower()):
            yield _Meaning("hours and minutes", in_rounds(60 * seconds, DAY_S, near))
        if not (is_whole and "h:m" in heading.lower()):
            yield _Meaning("minutes and seconds", in_rounds(seconds, HOUR_S, near))
    else:
        yield matched(_Meaning("the time of day", in_rounds(seconds, DAY_S, near)))


def _stamps(sheet: Sheet, cells: Cells) -> list[Stamp]:
    """Parse the cells as dates or clock times, which must all have one form. Each distinct cell is parsed once."""
    parsed: dict[Any, Stamp] = {}
    forms: dict[tuple[bool, bool], str] = {}
    for line, cell in cells:
        if cell in parsed:
            continue
        if str(cell).lower() in UNKNOWN:
            parsed[cell] = Stamp("", math.nan)
            continue
        try:
            parsed[cell] = stamp = stamp_of(cell)
        except (ValueError, OverflowError):
            raise InputError(f"{sheet.source}, line {line}: {str(cell)[:40]!r} {_NO_TIME}.") from None
        if (form := (bool(stamp.date), stamp.is_short)) not in forms:
            forms[form] = f"{str(cell)[:40]!r} on line {line}"
    if len(forms) > 1:
        raise InputError(f"{sheet.source} has times as {' and as '.join(forms.values())}. Write all in one form.")
    return [parsed[cell] for _, cell in cells]


def _dates_beside(sheet: Sheet, heading: str, cells: Cells) -> tuple[str, list[str]]:
    """The heading of the table's column of dates, and its cells in the rows of ``cells``. Empty without one."""
    for place, name in enumerate(map(str, sheet.header)):
        if bare_name(name) in _DATE_NAMES and name != heading:
            by_line = {line: str(row[place]) for line, row in sheet.rows if place < len(row)}
            texts = (by_line.get(line, "") for line, _ in cells)
            dates = ["" if text.lower() in UNKNOWN else re.sub(r"[ T]+\d+:.*", "", text) for text in texts]
            return name, dates if any(dates) else []
    return "", []


def _on_days(
    sheet: Sheet, heading: str, cells: Cells, dates: list[str], seconds: np.ndarray, near: np.ndarray | None
) -> Iterator[_Meaning]:
    """Yield the times under each order of day, month and year that fits, or that the heading states (dd/mm/yyyy)."""
    letters = "".join(dict.fromkeys(re.findall("[dmy]", "".join(re.findall(r"[dmy]+[-/.][dmy/.-]+", heading.lower())))))
    orders = [letters] if letters in ORDERS else [*ORDERS]
    first_lines = {date: line for date, (line, _) in zip(dates[::-1], cells[::-1], strict=True) if date}
    if not (found := midnights(first_lines, orders)):
        for date in sorted(first_lines, key=first_lines.__getitem__):
            if not (orders := [order for order in orders if midnights([date], [order])]):
                raise InputError(
                    f"{sheet.source}, line {first_lines[date]}: {date[:40]!r} is no date, or has another order than "
                    "those above it. Write dates as 2024-01-31."
                )
    for order, days in found.items():
        words = f"dates in the order {ORDERS[order]}" if len(found) > 1 else "dates"
        yield _Meaning(words, past_new_year(seconds + [days.get(date, math.nan) for date in dates], near))


def _chosen(meanings: list[_Meaning], near: np.ndarray | None, column: str) -> _Meaning:
    """Choose the meaning whose times lie closest to the span of ``near``. Without ``near``, guess and warn."""
    if len(meanings) == 1:
        return meanings[0]
    if near is not None:
        low, high = np.nanmin(near), np.nanmax(near)
        return min(meanings, key=lambda each: np.nanmedian(np.abs(each.seconds - each.seconds.clip(low, high))))
    best = min(meanings, key=lambda each: (np.nanmax(each.seconds) - np.nanmin(each.seconds)) // DAY_S)
    other = next(each for each in meanings if each is not best)
    log.warning(
        f"{column} is read as {best.words}, but could be {other.words}. If that is wrong, so are the samples' times. "
        "Write them as 2024-01-31 12:00:00, or state the form in the heading: date (dd/mm/yyyy), time (mm:ss), time_s."
    )
    return best


def _note_unset_clock(sheet: Sheet, cells: Cells, seconds: np.ndarray) -> None:
    is_early = seconds < _UNIX[0] / 10
    if is_early.any() and (seconds > _UNIX[0]).sum() >= is_early.sum():
        line, cell = cells[is_early.argmax()]
        log.warning(
            f"{sheet.source}, line {line}: the time {str(cell)[:40]!r} lies decades before most others, as from a "
            f"clock that was not set. Such rows ({is_early.sum()} in all) match no others. Correct or remove them."
        )
