"""A dataset from a log: a table with a row for each reading."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.importers.log_checks import Rows, doubts
from semikhorn_dist.io.importers.reported import of_tables
from semikhorn_dist.io.importers.variables import natural_order
from semikhorn_dist.io.limits import check_count, check_station_shape
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.tables.columns import Columns, matches
from semikhorn_dist.io.tables.quantities import NAMES, name_and_unit
from semikhorn_dist.io.tables.restarts import kept_apart
from semikhorn_dist.readings import READINGS, TABLES, differences_among

log = logging.getLogger(__name__)

_EITHER = ("mac", "macaddress", "address", "beacon", "beaconid")
"""Headings that mean the station, or the device if another column already names the station."""
_NO_NAME = ("", "nan", "null", "n/a", "#n/a", "<na>")
"""Cell texts that stand for a missing station. "NA" and "none" are not among them, since they might be names."""
_DIFFERENCES = "range_differences_m"
_NO_LAG_S = 1e-4
"""Where no reading lies further from its sample's time, all count as made at once."""


def log_columns(header: list[Any], options: SourceOptions) -> dict[str, int]:
    """Return the index of each role's column if the header is that of a log, and else an empty dictionary."""
    places = columns_by_role(header, options)
    return places if "station" in places and places.keys() & {*TABLES} else {}


def columns_by_role(header: list[Any], options: SourceOptions) -> dict[str, int]:
    """Return the column index of each role of ``NAMES`` in the header. Empty if a column named by a flag is missing."""
    names, places = [name_and_unit(heading)[0] for heading in header], dict[str, int]()
    flags = {"time": options.timestamps, "device": options.tracks, "reference": options.references}
    flags |= {name: options.table(name) for name in TABLES}
    # A column called tdoa holds differences if there are references, and times of arrival if not.
    for role in dict.fromkeys(("station", "reference", _DIFFERENCES, *NAMES)):
        if (chosen := flags.get(role)) == "none" and role != "time":
            continue
        if role == _DIFFERENCES and not chosen and "reference" not in places and "tdoa" in names:
            continue
        spellings = [*NAMES[role], *_EITHER * (role in ("station", "device"))]
        # Many devices advertise one name, or none, so an address tells them apart better.
        spellings.sort(key=lambda each: role == "device" and each.endswith(("name", "label")))
        found = [place for each in spellings for place, name in enumerate(names) if name == each]
        found = [place for place in found if place not in places.values()][:1]
        if chosen not in (None, "none") and len(found := matches(header, chosen or "")) != 1:
            return {}
        places |= {role: found[0]} if found else {}
    return places


def import_log(table: Columns, headings: dict[str, str], options: SourceOptions) -> Dataset:
    """Group a log's rows into samples, in the order of time. ``headings`` maps each role to its column."""
    if "time" not in headings and len(stamped := table.stamped()) == 1:
        headings = headings | {"time": stamped[0]}
    if "time" not in headings:
        raise InputError(
            f"{table.source} has a column {headings['station']!r}, and so is a log, but none called time. Name the "
            "one that tells which readings belong together with --timestamps."
        )
    if options.window_ms is not None and not 0 <= options.window_ms < math.inf:
        raise InputError(f"--window-ms is {options.window_ms:g}, but must be finite and at least 0.")
    times, stations = table.times(headings["time"]), table.labels(headings["station"])
    devices = _devices(table, headings, stations, options)
    headings = {role: heading for role, heading in headings.items() if role != "device" or devices is not None}
    values = {name: table.readings([headings[name]], name, options.marks)[:, 0] for name in TABLES if name in headings}
    references, positions = _references(table, headings, stations, values), table.positions(options)
    for role in headings.keys() & {"station", "device", *["reference"] * bool(differences_among(values))}:
        table.use(headings[role], role)
    fullest = max(values.values(), key=lambda column: np.isfinite(column).sum())
    whole = _are_whole(table, times, stations, devices, fullest)
    names = sorted({*stations[whole].tolist(), *references[whole].tolist()}, key=natural_order)
    check_count("stations", len(names), table.source)
    numbers = {name: b for b, name in enumerate(names)}
    station, reference = (np.array([numbers.get(name, 0) for name in each.tolist()]) for each in (stations, references))
    device_names, device = np.unique(np.full(len(times), "") if devices is None else devices, return_inverse=True)
    read = Rows(np.where(whole, times, np.nan), device, station, reference, fullest)
    if (passes := read.passes()).any():
        read = replace(read, times=kept_apart(read.times, passes, table.lines, table.source))
    for doubt in doubts(table, headings, read, names, device_names.tolist(), options):
        log.warning(doubt)

    times, rows = read.times, np.flatnonzero(whole)
    rows = rows[np.lexsort((times[rows], device[rows]))]
    device, station, reference = device[rows], station[rows], reference[rows]
    opens = _opens_a_sample(times[rows], device, station, reference, options.window_ms)
    sample, count = opens.cumsum() - 1, int(opens.sum())
    check_station_shape((count, 1, 1), len(names), table.source)
    if len(names) > 2 and not differences_among(values) and len(np.unique(sample * len(names) + station)) < 1.2 * count:
        log.warning(
            f"{table.source}: most samples have the reading of one station alone, which fixes no position. If the "
            "stations read in turn, give --window-ms with the time of a round."
        )
    starts = times[rows[opens]]
    seconds = starts + np.bincount(sample, times[rows] - starts[sample]) / np.bincount(sample)
    order = np.argsort(seconds, kind="stable")
    shape, links = (count, len(names)), sample * len(names) + station
    tables = {
        name: _medians(column[rows], links, math.prod(shape), KINDS[name].goes_round).reshape(shape)[order]
        for name, column in values.items()
        if not np.isnan(column).all() or len(values) == 1
    }
    tables = tables or {"rssi_dbm": np.full(shape, np.nan)}
    if differences := differences_among(tables):
        given = np.where(np.isnan(values[differences][rows]), np.nan, reference)
        against = _medians(given, links, math.prod(shape)).reshape(shape)[order]
        tables[differences], tables["references"] = _with_references(tables[differences], against)
    lags = times[rows] - seconds[sample]
    if tables.keys() & {*READINGS} and np.abs(lags).max() > _NO_LAG_S:
        tables["lags_s"] = _medians(lags, links, math.prod(shape)).reshape(shape)[order]
    if positions is not None:
        positions = np.column_stack([_medians(axis, sample, count) for axis in positions[rows].T])[order]
    tracks = None if devices is None else devices[rows[opens]][order]
    dataset = of_tables(tables, names, table.source, table.traced)
    return replace(dataset, positions=positions, timestamps=seconds[order], tracks=tracks)


def _devices(
    table: Columns, headings: dict[str, str], stations: np.ndarray, options: SourceOptions
) -> np.ndarray | None:
    """Return each row's device, or None if no column has them or one such as mac merely repeats the station."""
    if "device" not in headings:
        return None
    devices = table.labels(headings["device"])
    if options.tracks is None and name_and_unit(headings["device"])[0] in _EITHER:
        pairs = {*zip(devices.tolist(), stations.tolist(), strict=True)}
        if len(pairs) == len({*devices.tolist()}) and len({*stations.tolist()}) > 1:
            return None
    if (is_blank := devices == "").any() and not is_blank.all():
        log.warning(
            f"{table.source}, line {table.lines[is_blank.argmax()]}: {headings['device']!r} is empty. Such rows "
            f"({is_blank.sum()} in all) are taken for one more device's. Name the device in every row."
        )
    return devices


def _are_whole(
    table: Columns, times: np.ndarray, stations: np.ndarray, devices: np.ndarray | None, values: np.ndarray
) -> np.ndarray:
    """Return the mask of rows that have a time and a station and are not cut off within a name. Warn of the others."""
    whole = np.isfinite(times) & ~np.isin(np.char.lower(stations), _NO_NAME)
    if not whole.any():
        raise InputError(f"{table.source} has no row with both a time and a station.")
    if not whole.all():
        log.warning(
            f"{table.source}, line {table.lines[whole.argmin()]}: the row has no time or no station. Such rows "
            f"({(~whole).sum()} in all) are left out."
        )
    for labels in (stations,) if devices is None else (stations, devices):
        names, rows, counts = np.unique(labels, return_index=True, return_counts=True)
        for name, row in zip(names[counts == 1].tolist(), rows[counts == 1], strict=True):
            may_be_cut = whole[row] and (np.isnan(values[row]) or (row == len(labels) - 1 and table.is_last(name)))
            if may_be_cut and np.char.startswith(names[counts > 2], name).any():
                log.warning(
                    f"{table.source}, line {table.lines[row]}: the row is cut short at {name!r}, and is left out."
                )
                whole[row] = False
    return whole


def _references(
    table: Columns, headings: dict[str, str], stations: np.ndarray, values: dict[str, np.ndarray]
) -> np.ndarray:
    """Return each row's reference station, which is its own if it has no difference. Blanks unusable ``values``."""
    if not (name := differences_among(values)):
        return stations
    if "reference" not in headings:
        raise InputError(
            f"{table.source} has a column {headings[name]!r}, but none called reference. Name the one with the "
            "station that each difference counts against, by --references."
        )
    references, is_read = table.references(headings["reference"], stations.tolist()), ~np.isnan(values[name])
    if lacking := (is_read & (references == "")).sum():
        log.warning(f"{table.source}: {lacking} differences have no reference, and are left out.")
    if circular := (is_read & (references == stations) & (values[name] != 0)).sum():
        log.warning(f"{table.source}: {circular} differences count a station against itself, and are left out.")
    # A reference's own 0 says nothing, and must not mix with what that station reads against another.
    values[name][(references == "") | (references == stations)] = np.nan
    return np.where(is_read & (references != ""), references, stations)


def _with_references(differences: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill in the stations that only served as a reference. They heard the sample too, with a difference of 0."""
    samples, stations = np.nonzero(~np.isnan(references))
    served = samples, references[samples, stations].astype(np.int64)
    differences, references = differences.copy(), references.copy()
    references[served] = np.where(np.isnan(differences[served]), served[1], references[served])
    differences[served] = np.nan_to_num(differences[served])
    return differences, references


def _opens_a_sample(
    times: np.ndarray, devices: np.ndarray, stations: np.ndarray, references: np.ndarray, window_ms: float | None
) -> np.ndarray:
    """For readings sorted by device and time, whether each is the first of its sample.

    Without a window, a sample ends where a station reads again, or at a gap of half the time in which one usually does.
    It always ends where a station reads against another reference.
    """
    by_link = np.lexsort((times, stations, devices))
    again = np.diff(times[by_link])[(np.diff(stations[by_link]) == 0) & (np.diff(devices[by_link]) == 0)]
    longest = np.median(again[again > 0]) / 2 if (again > 0).any() else math.inf
    opens, start, last, sender, read = np.zeros(len(times), bool), 0.0, 0.0, -1, dict[int, float]()
    against, columns = dict[int, int](), (each.tolist() for each in (times, devices, stations, references))
    for row, (time, device, station, reference) in enumerate(zip(*columns, strict=True)):
        if window_ms is None:
            is_over = time - last > longest or read.get(station, time) < time
        else:
            is_over = time - start > window_ms / 1e3
        if is_over or device != sender or (reference != station and against.get(station, reference) != reference):
            opens[row], start, sender, read, against = True, time, device, {}, {}
        if reference != station:
            against[station] = reference
        last = read[station] = time
    return opens


def _medians(values: np.ndarray, groups: np.ndarray, count: int, is_angle: bool = False) -> np.ndarray:
    """Return the (group,) medians, NaN for a group without values. Angles are unwrapped around their group's first."""
    found, known = np.full(count, np.nan), ~np.isnan(values)
    present, firsts, group = np.unique(groups[known], return_index=True, return_inverse=True)
    if len(present):
        first = values[known][firsts]
        gaps = values[known] - first[group]
        gaps = (gaps + 180) % 360 - 180 if is_angle else gaps
        found[present] = first + ndimage.median(gaps, group, np.arange(len(present)))
        if is_angle:
            found[present] = np.where(np.abs(first) <= 360, np.fmod(found[present], 360), first)
    return found
