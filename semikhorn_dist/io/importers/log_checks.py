"""Warnings that a log of readings was misread, such as mixed devices, rounded times or an unused column."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from semikhorn_dist.evidence import KINDS, odometry
from semikhorn_dist.io.options import SourceOptions, flag_of, option_of
from semikhorn_dist.io.tables.columns import Columns
from semikhorn_dist.io.tables.headings import FLOOR_NAMES
from semikhorn_dist.io.tables.names import stem
from semikhorn_dist.io.tables.quantities import words_of
from semikhorn_dist.io.tables.restarts import CLASHING, ROUGHER, passes
from semikhorn_dist.io.tables.sheets import bare_name
from semikhorn_dist.io.tables.times import stated_unit

_FEWEST = 10
"""The fewest rows from which a pattern is inferred for a station or a label."""
_SLOWEST_S = 20.0
"""If whole-numbered times are this far apart, they more likely count milliseconds, at up to 50 readings a second."""
_OF_MOTION = {*odometry.HEADINGS["forward"], *odometry.HEADINGS["turn"], *odometry.HEADINGS["heading"]} - {"distance"}
_OF_SUCCESS = {"valid", "invalid", "validity", "status", "success", "ok", "error", "failed"}


@dataclass(frozen=True)
class Rows:
    """A log's rows, in the order of the file. Devices, stations and references are numbered from 0."""

    times: np.ndarray
    devices: np.ndarray
    stations: np.ndarray
    references: np.ndarray
    values: np.ndarray
    """Each row's value of the kind of reading that most rows have."""

    @cached_property
    def links(self) -> np.ndarray:
        return _numbered(self.devices, self.stations, self.references)

    @cached_property
    def fresh(self) -> np.ndarray:
        """The rows that have a reading and are no copy of an earlier one, by link and then by time."""
        order = np.lexsort((self.values, self.times, self.links))
        order = order[np.isfinite(self.values[order] + self.times[order])]
        steps = (np.diff(column[order], prepend=np.nan) for column in (self.links, self.times, self.values))
        return order[np.any([step != 0 for step in steps], axis=0)]

    def passes(self) -> np.ndarray:
        """Return each row's pass, as in ``restarts.passes``. A row with no fresh reading follows the row above."""
        rows = np.sort(self.fresh)
        found = passes(self.times[rows], self.devices[rows], self.links[rows], self.values[rows])
        return np.append(found, 0)[np.searchsorted(rows, np.arange(len(self.times)), "right") - 1]


def doubts(
    table: Columns, headings: dict[str, str], rows: Rows, names: list[str], devices: list[str], options: SourceOptions
) -> Iterator[str]:
    """Yield the warnings about a log. ``headings`` maps roles to columns, and ``names`` are those of the stations."""
    if len(rows.fresh):
        findings = [*_of_clashes(table, rows, names, options), *_of_failed_readings(table, rows)]
        yield from findings or _of_mixed_devices(table, headings, rows, options)
        yield from _of_lone_clocks(table, rows, names)
        yield from _of_twins(table, rows, names, rows.stations, rows.devices)
        yield from _of_twins(table, rows, devices, rows.devices, rows.stations)
        yield from _of_the_pace(table, headings["time"], rows)
    yield from _of_unused_readings(table, headings, options)


def _of_clashes(table: Columns, rows: Rows, names: list[str], options: SourceOptions) -> Iterator[str]:
    """Warn if stations often read one device twice at one time, with different results."""
    fresh = rows.fresh
    moments = _numbered(rows.links[fresh], rows.times[fresh])
    clashing = fresh[1:][np.diff(moments) == 0]
    if len(clashing) <= CLASHING * len(fresh) or options.window_ms is not None:
        return
    first = clashing.min()
    fault = (
        f"{table.source}, line {table.lines[first]}: the station {names[rows.stations[first]]!r} reads twice at one "
        f"time, with different results, as in {len(clashing) / len(fresh):.0%} of the rows. Such readings are merged "
        "into one sample."
    )
    for heading, labels in _label_columns(table, table.unused):
        if len(fresh) - 1 - _numbered(moments, labels[fresh]).max() < 0.1 * len(clashing):
            yield (
                f"{fault} The column {heading!r}, which is not used, tells them apart, so the positions are wrong. If "
                f"it names devices or recordings, give --tracks {shlex.quote(heading)}. If it names stations, call it "
                "station, and if it is part of the time, add it to that. If merging is meant, as for channels, give "
                "--window-ms with the time of a round."
            )
            return
    yield (
        f"{fault} That is wrong if the times were rounded, as spreadsheets do, or if the rows are of several devices: "
        "then save the times in full, or name each row's device. If merging is meant, give --window-ms with the time "
        "of a round."
    )


def _of_failed_readings(table: Columns, rows: Rows) -> Iterator[str]:
    """Warn of an unused column such as valid or status, if the readings are smoother with only one of its values."""
    links, values = rows.links[rows.fresh], rows.values[rows.fresh]
    for heading, labels in _label_columns(table, [each for each in table.unused if _OF_SUCCESS & {*words_of(each)}]):
        own = labels[rows.fresh]
        jumps = {label: _jump(links[own == label], values[own == label]) for label in np.unique(own).tolist()}
        # Failed readings often repeat one value, and so are the smoothest of all.
        sound = min(jumps, key=lambda label: jumps[label] or np.inf)
        if (is_other := own != sound).any() and _jump(links, values) > ROUGHER * jumps[sound]:
            first = rows.fresh[is_other].min()
            yield (
                f"{table.source}, line {table.lines[first]}: the column {heading!r} is not used, but readings are "
                f"often far off where it is {str(table.labels(heading)[first])!r}. They count like any other, which "
                "may harm the positions. If it marks failed readings, remove those rows."
            )
            return


def _of_mixed_devices(table: Columns, headings: dict[str, str], rows: Rows, options: SourceOptions) -> Iterator[str]:
    """Warn of an unused column that seems to name devices: the readings are smoother when grouped by it."""
    if "device" in headings or options.tracks:
        return
    links, values = rows.links[rows.fresh], rows.values[rows.fresh]
    for heading, labels in _label_columns(table, table.unused):
        own = labels[rows.fresh]
        # A column that is derived from the reading, such as a grade of quality, also makes the groups smoother.
        means = np.bincount(own, values) / np.bincount(own).clip(1)
        is_derived = np.var(values - means[own]) < np.var(values) / 2
        if not is_derived and _jump(links, values) > ROUGHER * _jump(_numbered(links, own), values):
            yield (
                f"{table.source}: the column {heading!r} is not used, but the readings jump whenever it changes. All "
                "rows are taken for one device's, so if it names devices, the positions are wrong until you give "
                f"--tracks {shlex.quote(heading)}. If it names stations, call it station. Otherwise give --tracks none."
            )
            return


def _of_lone_clocks(table: Columns, rows: Rows, names: list[str]) -> Iterator[str]:
    """Warn of stations whose times overlap no other station's, in a log where other stations' times do overlap."""
    stations, (starts, ends) = rows.stations[rows.fresh], _spans(rows.times, rows.stations, rows.fresh)
    overlaps = ((starts[:, None] <= ends) & (starts <= ends[:, None])).sum(axis=1)
    lone = np.flatnonzero((overlaps == 1) & (np.bincount(stations, minlength=len(starts)) >= _FEWEST))
    if len(lone) and (overlaps > 1).any():
        first, lead = (rows.stations == lone[0]).argmax(), starts[lone[0]] - np.median(starts[overlaps > 1])
        yield (
            f"{table.source}, line {table.lines[first]}: the times of {', '.join(repr(names[b]) for b in lone[:8])} "
            f"overlap no other station's. The first begins {abs(lead):,.0f} s {'after' if lead > 0 else 'before'} the "
            "others. Those readings make samples of their own, with poor positions. Check the clock and its time zone."
        )


def _of_twins(table: Columns, rows: Rows, names: list[str], named: np.ndarray, partners: np.ndarray) -> Iterator[str]:
    """Warn of two names that seem to be one, such as 01 and 1, or 02:AB and 02AB.

    ``named`` is each row's index in ``names``, and ``partners`` is the other end of its link. Two names that have the
    same partner at the same time are no twins.
    """
    keys = sorted((stem(names[number]), number) for number in np.unique(named[rows.fresh]).tolist())
    for (key, one), (next_key, other) in pairwise(keys):
        if key != next_key:
            continue
        first, second = (rows.fresh[named[rows.fresh] == number] for number in (one, other))
        starts, ends = zip(*(_spans(rows.times, partners, own) for own in (first, second)), strict=True)
        if (np.maximum(*starts) > np.minimum(*ends)).all():
            yield (
                f"{table.source}, line {table.lines[max(first.min(), second.min())]}: {names[one]!r} and "
                f"{names[other]!r} count as two names. If they mean the same, its readings are split, and the "
                "positions are poorer. Then spell it one way in all rows."
            )
            return


def _spans(times: np.ndarray, groups: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last time of each group in these ``rows``. A group without rows overlaps no other."""
    starts, ends = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    np.minimum.at(starts, groups[rows], times[rows])
    np.maximum.at(ends, groups[rows], times[rows])
    return starts, ends


def _of_the_pace(table: Columns, heading: str, rows: Rows) -> Iterator[str]:
    times = rows.times[rows.fresh]
    steps = np.diff(times)[np.diff(rows.links[rows.fresh]) == 0]
    is_counted = table.use_of(heading) == "time, as s" and not stated_unit(heading) and not (times % 1).any()
    if is_counted and len(steps := steps[steps > 0]) >= _FEWEST and (usual := np.median(steps)) >= _SLOWEST_S:
        yield (
            f"{table.source}: the column {heading!r} states no unit and is taken as seconds, so a station reads every "
            f"{usual:,.0f} s. With the wrong unit, tracks are smoothed wrongly. Call it time_ms, time_us or time_s."
        )


def _of_unused_readings(table: Columns, headings: dict[str, str], options: SourceOptions) -> Iterator[str]:
    """Warn of unused columns whose names suggest floors, odometry or a kind of reading that the log lacks."""
    words = {heading: {*words_of(heading)} for heading in table.unused}
    for name, kind in KINDS.items():
        own = {kind.headings[0], *["distance"] * kind.is_distance}
        like = [heading for heading, each in words.items() if each & own]
        if like and name not in headings and options.table(name) is None:
            flag = flag_of(option_of(name)) if hasattr(options, option_of(name)) else None
            remedy = f"give {flag} {shlex.quote(like[0])}" if flag else f"call it {kind.column}"
            yield f"{table.source}: the column {like[0]!r} is not used. If it holds measured {kind.plural}, {remedy}."
    for heading in words:
        if bare_name(heading) in FLOOR_NAMES and len({*table.labels(heading).tolist()}) > 1:
            yield (
                f"{table.source}: the column {heading!r} is not used. All floors count as one, unless the anchors have "
                "a column called floor."
            )
    if options.odometry is None and (moving := [heading for heading, each in words.items() if each & _OF_MOTION]):
        yield (
            f"{table.source}: a log's motion is not used, here {' and '.join(map(repr, moving))}. Speeds with turns or "
            "headings make tracks more accurate: give them as a table of their own, with --odometry."
        )


def _label_columns(table: Columns, headings: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the heading and the numbered values of each of these columns that repeats a few labels."""
    for heading in headings:
        texts, numbers = np.unique(table.labels(heading), return_inverse=True)
        is_measured = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", text) for text in texts)
        if 1 < len(texts) <= max(2, table.length / _FEWEST) and not is_measured:
            yield heading, numbers


def _jump(series: np.ndarray, values: np.ndarray) -> float:
    """The mean change from one value of a series to its next."""
    order = np.argsort(series, kind="stable")
    changes = np.abs(np.diff(values[order]))[np.diff(series[order]) == 0]
    return float(changes.mean()) if len(changes) >= _FEWEST else np.inf


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of these columns, in their sorted order."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        distinct, own = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + own, return_inverse=True)[1]
    return numbers
