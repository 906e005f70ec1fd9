"""A table of odometry, as the dead reckoning at each sample of a dataset."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import odometry
from semikhorn_dist.io.tables.columns import Columns
from semikhorn_dist.io.tables.names import Names, spelling
from semikhorn_dist.io.tables.odometry_headings import roles_in, unit_of
from semikhorn_dist.io.tables.restarts import CLASHING, passes

log = logging.getLogger(__name__)

_WANTED = "time, and forward_m with turn_rad or heading_deg; or speed_m_s with turn_rate_rad_s"
_MEANINGS = {
    "forward": ("the way since the previous row", "speed"),
    "turn": ("the turn since the previous row", "rate of turn"),
    "heading": ("heading, anticlockwise from x", "rate of turn"),
}
"""For each role, how `inspect` describes its column: as a plain value, and as a rate."""
_FEWEST_RISES = 20
"""A column of distances that rises at least this often, and never falls, is a running total."""


def read_odometry(path: Path, dataset: Dataset) -> np.ndarray:
    """Return the (sample, column) dead reckoning, NaN where a sample's device has no rows before and after it."""
    if dataset.timestamps is None:
        raise InputError(f"{path} is odometry, which goes by time, but the data has no timestamps.")
    table = Columns(path, lambda header: [*_roles(header).values()], _WANTED)
    headings = {role: table.header[place] for role, place in _roles(table.header).items()}
    times, devices = table.times(headings["time"], dataset.timestamps), _devices(table, headings, dataset)
    columns = {role: _column(table, headings.get(role), role) for role in ("forward", "turn", "heading")}
    _check_cells(table, headings, {"time": times} | {role: values for role, (values, _) in columns.items()}, devices)
    times = _each_once(table, times, devices, [values for values, _ in columns.values()])
    tracks = np.zeros(dataset.samples) if dataset.tracks is None else dataset.tracks
    totals = 0
    reckoned = np.full((dataset.samples, len(odometry.COLUMNS)), np.nan)
    for device in np.unique(tracks):
        rows = np.flatnonzero(np.isfinite(times) & (devices == _name(device) if devices.size else True))
        if len(rows := rows[np.argsort(times[rows], kind="stable")]) > 1:
            gaps, own = np.diff(times[rows], prepend=times[rows[0]]), tracks == device
            forward, turn, heading = (values[rows] * (gaps if is_rate else 1) for values, is_rate in columns.values())
            if not columns["forward"][1] and _is_a_total(forward):
                forward, totals = _steps(forward), totals + 1
            reckoned[own] = odometry.dead_reckoning(times[rows], forward, turn, heading, dataset.timestamps[own])
    if np.isnan(reckoned).all():
        raise InputError(
            f"No sample falls among its device's rows in {path}, whose times run from {np.fmin.reduce(times):.10g} to "
            f"{np.fmax.reduce(times):.10g} s. Give them on the data's clock, and name the devices as the data does."
        )
    if totals:
        log.warning(
            f"{path}: the column {headings['forward']!r} never falls, so it is read as the way since the start, and "
            "not since the previous row."
        )
    if (strangers := devices[~np.isin(devices, [*map(_name, np.unique(tracks))])]).size:
        log.warning(
            f"{path}: {len(strangers)} rows are of devices that the data does not have, such as {str(strangers[0])!r}, "
            "and are left out."
        )
    if (share := np.isnan(reckoned[:, 0]).mean()) > 0.5:
        log.warning(f"{path} covers only {1 - share:.0%} of the samples. The others are placed without odometry.")
    return reckoned


def _each_once(table: Columns, times: np.ndarray, devices: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Return the times, with NaN for duplicate rows. Refuse repeated spans, since every row adds to the path."""
    numbers = np.unique(devices, return_inverse=True)[1] if devices.size else np.zeros(len(times), int)
    firsts = np.unique(np.nan_to_num(np.column_stack([numbers, times, *columns])), axis=0, return_index=True)[1]
    times = np.where(np.isin(np.arange(len(times)), firsts), times, np.nan)
    if (is_again := passes(times, numbers, numbers) > 0).any():
        raise InputError(
            f"{table.source}, line {table.lines[is_again.argmax()]}: the time goes back and runs over the same span "
            "again, so two paths would be mixed. Give times that go on, or name each row's device."
        )
    rows = np.flatnonzero(np.isfinite(times))
    rows = rows[np.lexsort((times[rows], numbers[rows]))]
    clashing = rows[1:][(np.diff(times[rows]) == 0) & (np.diff(numbers[rows]) == 0)]
    if len(clashing) > CLASHING * len(rows):
        log.warning(
            f"{table.source}, line {table.lines[clashing.min()]}: a device has two rows at one time, as in "
            f"{len(clashing) / len(rows):.0%} of the rows, so its path is wrong. Save the times in full, and name each "
            "row's device."
        )
    return times


def _is_a_total(ways: np.ndarray) -> bool:
    steps = np.diff(ways[np.isfinite(ways)])
    return bool((steps >= 0).all() and (steps > 0).sum() >= _FEWEST_RISES)


def _steps(totals: np.ndarray) -> np.ndarray:
    return np.diff(np.fmax.accumulate(totals), prepend=np.nan)


def _check_cells(table: Columns, headings: dict[str, str], values: dict[str, np.ndarray], devices: np.ndarray) -> None:
    """Refuse empty columns and warn of empty cells, since a missing step shifts all of the path after it."""
    # Nothing comes before a device's first row, so its distance and its turn may be empty.
    order = np.argsort(values["time"], kind="stable")
    firsts = order[np.unique(devices[order], return_index=True)[1] if devices.size else 0]
    for role in ("time", "forward") if np.isfinite(values["heading"]).any() else ("time", "forward", "turn"):
        name, empty = headings.get(role) or headings["heading"], np.isnan(values[role])
        if empty.all():
            raise InputError(f"{table.source}: the column {name!r} has no values. Odometry needs {_WANTED}.")
        if count := np.delete(empty, firsts).sum():
            outcome = "are left out" if role == "time" else "count as 0 there"
            log.warning(f"{table.source}: {count} rows have no {name!r}, and {outcome}.")


def _roles(header: list[Any]) -> dict[str, int]:
    """Return each role's column index. Empty unless the header has odometry and a time."""
    return found if "time" in (found := roles_in(header)) else {}


def _column(table: Columns, heading: str | None, role: str) -> tuple[np.ndarray, bool]:
    """Return a column in metres or radians, and whether it is a rate per second. A missing column is all NaN."""
    if heading is None:
        return np.full(table.length, np.nan), False
    unit = unit_of(heading, role, table.source)
    table.use(heading, f"{_MEANINGS[role][unit.is_rate]}, in {unit.name}")
    return table.numbers(heading) * unit.factor, unit.is_rate


def _devices(table: Columns, headings: dict[str, str], dataset: Dataset) -> np.ndarray:
    """Return each row's device. Empty if all rows and all samples belong to one device."""
    count = 1 if dataset.tracks is None else len(np.unique(dataset.tracks))
    names = np.empty(0, str)
    if "device" in headings:
        table.use(headings["device"], "device")
        own = [] if dataset.tracks is None else [*map(str, np.unique(dataset.tracks))]
        labels, rows = np.unique(table.labels(headings["device"]), return_inverse=True)
        places = zip(labels.tolist(), map(Names(own).place, labels.tolist()), strict=True)
        names = np.array([_name(label if place is None else own[place]) for label, place in places])[rows]
    names = names if (names != "").any() else names[:0]
    if count > 1 and not names.size:
        raise InputError(
            f"The data has {count} devices, but {table.source} names none. Say whose a row is in a column device."
        )
    if dataset.tracks is None and len(np.unique(names)) > 1:
        raise InputError(f"{table.source} has several devices, but the data names none. Name its column by --tracks.")
    return np.empty(0, str) if dataset.tracks is None else names


def _name(device: object) -> str:
    return spelling(str(device))
