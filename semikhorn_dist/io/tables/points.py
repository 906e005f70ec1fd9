"""Anchors, truth and poses: tables that give samples or stations an ``x,y`` or a ``latitude,longitude``."""

import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors, Dataset, Poses
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import METRES
from semikhorn_dist.io.tables.headings import Key, find_columns, is_by_time, length_unit, note_unused, with_true_key
from semikhorn_dist.io.tables.names import Names, spelling
from semikhorn_dist.io.tables.numbers import Notation
from semikhorn_dist.io.tables.projection import Projection
from semikhorn_dist.io.tables.sheets import UNKNOWN, Sheet, read_sheet
from semikhorn_dist.io.tables.waypoints import by_sample, with_numbered_devices
from semikhorn_dist.io.text import plain

log = logging.getLogger(__name__)

_FARTHEST_M = 500_000
_POSE = ("z", "facing_deg")
_OF_A_LOG = "A log's column station joins its rows into samples, so for a log give times in place of samples. "


@dataclass(frozen=True)
class Points:
    """The rows of a table, each sample or station once and in order."""

    samples: np.ndarray
    """(point,): the numbers of the samples or stations, from 0."""
    positions: np.ndarray
    """(point, 2): x and y. For stations it is (point, 4), with z and facing_deg, which are NaN where unknown."""
    projection: Projection | None
    """The projection that made the positions, if the table gave latitude and longitude."""
    unit: str | None = None
    """The length unit of the positions, if the table states one."""
    z: np.ndarray | None = None
    """(point,): the samples' heights, if the table has any. NaN where unknown."""
    floors: np.ndarray | None = None
    """(point,): the samples' floors, if the table has any, as whole numbers or else as names. Empty where unknown."""

    def as_anchors(self, source: object) -> Anchors:
        floors = self.floors
        if floors is not None and (blank := floors.astype(str) == "").any():
            if len(named := np.unique(floors[~blank])) > 1:
                raise InputError(f"{source}: sample {self.samples[blank][0]} has no floor. Give every anchor its own.")
            floors = np.repeat(named, len(floors))
        return Anchors(self.samples, self.positions, z=self.z, floors=floors)

    def as_poses(self) -> Poses:
        return Poses(self.samples, self.positions[:, :3], self.positions[:, 3])


def looks_like_degrees(positions: np.ndarray) -> bool:
    """Whether points lie as close together, and as far from the origin, as a site's latitudes and longitudes."""
    if positions.ndim != 2 or len(positions) < 3:
        return False
    return bool(1 < np.abs(positions).max() <= 180 and np.ptp(positions, axis=0).max() < 0.05)


def read_points(
    path: str | os.PathLike[str],
    samples: int | Dataset,
    *,
    one_based: bool = False,
    projection: Projection | None = None,
    unit: str | None = None,
    may_be_empty: bool = False,
    is_truth: bool = False,
    header: str | None = None,
) -> Points:
    """Read a table of positions for a dataset, or for so many samples. Rows with no position are skipped.

    Latitude and longitude are mapped by ``projection``, or else by a map centred on the points. Lengths in
    a stated unit are converted to ``unit``, if that is given.
    """
    dataset, count = (samples, samples.samples) if isinstance(samples, Dataset) else (None, samples)
    sheet = with_numbered_devices(_read_sheet(path, "sample", header), dataset)
    if may_be_empty and not sheet.rows:
        return Points(np.empty(0, np.int64), np.empty((0, 2)), None)
    has_times = dataset is not None and dataset.timestamps is not None
    if sheet.rows and is_by_time(sheet, count, has_times):
        sheet = by_sample(sheet, dataset, int(one_based), is_truth)
    advice = _OF_A_LOG if dataset is not None and has_times and not dataset.has_channels else ""
    found = _points(sheet, _Numbering("sample", count, int(one_based), advice), ("z",), projection, unit)
    z = found.positions[:, 2]
    return replace(found, positions=found.positions[:, :2].copy(), z=None if np.isnan(z).all() else z.copy())


def read_poses(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    one_based: bool = False,
    projection: Projection | None = None,
    unit: str | None = None,
    header: str | None = None,
) -> Points:
    """Read a table of the stations with these names. It may call each by its number or by its name."""
    sheet = _read_sheet(path, "station", header)
    sheet = _by_name(sheet.with_names(sheet.columns["station"], {*names}.__contains__), names, int(one_based))
    return _points(sheet, _Numbering("station", len(names), int(one_based)), _POSE, projection, unit)


def _by_name(sheet: Sheet, names: Sequence[str], first: int) -> Sheet:
    """Replace the stations' names by numbers from ``first``. Numeric cells are names, unless more fit as numbers.

    A station that the data lacks, as one that was switched off, is left out with a warning.
    """
    place, known = sheet.columns["station"], Names(names)
    called = [sheet.label(*sheet.pick(*row, ["station"])) for row in sheet.rows]
    places = {name: known.place(name) for name in called if name}
    numbers = {name: int(text) for name in places if re.fullmatch(r"[-+]?[0-9]{1,9}", text := spelling(name))}
    named = sum(number is not None for number in places.values())
    if named < sum(0 <= number - first < len(names) for number in numbers.values()) or not named:
        if not numbers and places:
            raise InputError(
                f"{sheet.source}, line {sheet.rows[0][0]}: the station is {called[0][:40]!r}, but must be a whole "
                f"number, or a name in the data, such as {names[0]!r}."
            )
        places = {name: numbers[name] - first if name in numbers else own for name, own in places.items()}
    elif not any(spelling(name).isdecimal() for name in names):
        places |= {name: number - first for name, number in numbers.items() if 0 <= number - first < len(names)}
    if unknown := [name for name, number in places.items() if number is None]:
        log.warning(
            f"{sheet.source}, line {sheet.rows[called.index(unknown[0])][0]}: the data has no station called "
            f"{', '.join(map(repr, unknown[:8]))}. Such rows are left out. If it did hear samples, check the name."
        )
    rows = []
    for (line, cells), name in zip(sheet.rows, called, strict=True):
        if not name:
            rows.append((line, cells))
        elif (number := places[name]) is not None:
            rows.append((line, [*cells[:place], number + first, *cells[place + 1 :]]))
    return replace(sheet, rows=rows)


def _read_sheet(path: str | os.PathLike[str], key: Key, header: str | None) -> Sheet:
    wanted = f"{key},x,y or {key},latitude,longitude" + ", or time in place of sample" * (key == "sample")
    flag = "--anchor-columns" if key == "sample" else "--station-columns"
    note_unused(sheet := read_sheet(Path(path), partial(find_columns, key), wanted, header, flag), key)
    return sheet


@dataclass(frozen=True)
class _Numbering:
    """What a table's first column counts."""

    key: Key
    count: int
    first: int
    advice: str = ""
    """What to tell the user about a number that is out of range."""

    def number(self, cell: Any, notation: Notation, where: str) -> float:
        if (number := notation.whole(cell)) is None:
            raise InputError(f"{where}: the {self.key} is {str(cell)[:40]!r}, but must be a whole number.")
        return number

    def check(self, sheet: Sheet, lines: np.ndarray, numbers: np.ndarray) -> None:
        first, last = self.first, self.count - 1 + self.first
        if not (outside := (numbers < first) | (numbers > last)).any():
            return
        if not first and numbers.min() >= 1 and numbers.max() == self.count:
            remedy = "The table seems to count from 1: if so, give --one-based."
        elif first and numbers.min() == 0:
            remedy = "The table seems to count from 0: if so, drop --one-based."
        else:
            remedy = self.advice + "Check that the table belongs to this data."
        raise InputError(
            f"{sheet.source}, line {lines[outside][0]}: {self.key} {numbers[outside][0]:.0f} is out of range, since "
            f"the {self.count} {self.key}s run from {first} to {last}. {remedy}"
        )


def _points(
    sheet: Sheet, numbering: _Numbering, optional: tuple[str, ...], projection: Projection | None, unit: str | None
) -> Points:
    if numbering.key not in sheet.columns:
        raise InputError(f"{sheet.source} has a header, but no row with a position.")
    sheet = with_true_key(sheet, numbering.key, numbering.count)
    has_degrees, has_metres = (sheet.columns.keys() >= pair for pair in ({"latitude", "longitude"}, {"x", "y"}))
    in_degrees = has_degrees and (projection is not None or not has_metres)
    pair = ("latitude", "longitude") if in_degrees else ("x", "y")
    lines, numbers, positions = _parse(sheet, numbering, (*pair, *optional))
    numbering.check(sheet, lines, numbers)
    known = ~np.isnan(positions[:, 0])
    if not known.any():
        raise InputError(f"{sheet.source} has a header, but no row with a position.")
    if not known.all():
        log.warning(f"{sheet.source}: skipped {(~known).sum()} rows with no position, from line {lines[~known][0]}.")
    lines, numbers, positions = _each_once(sheet, numbering.key, lines[known], numbers[known], positions[known])
    if in_degrees:
        projection, positions[:, :2] = _project(sheet, lines, positions[:, :2], projection)
    else:
        _check_lengths(sheet, positions[:, :2])
    stated = "m" if in_degrees else length_unit(sheet, "x") or length_unit(sheet, "y")
    unit = unit or stated
    if stated and unit:
        positions[:, :2] *= METRES[stated] / METRES[unit]
    if "z" in sheet.columns and unit and (of_height := length_unit(sheet, "z") or stated):
        positions[:, 2] *= METRES[of_height] / METRES[unit]
    if "facing_deg" in optional and "facing_deg" in sheet.columns and sheet.unit("facing_deg").startswith("rad"):
        positions[:, 3] = np.degrees(positions[:, 3])
    _note_uses(sheet, (numbering.key, *pair, *optional, "floor"))
    samples, projection = numbers.astype(np.int64) - numbering.first, projection if in_degrees else None
    return Points(samples, positions, projection, stated and unit, floors=_floors(sheet, lines))


def _note_uses(sheet: Sheet, columns: tuple[str, ...]) -> None:
    for column in (column for column in columns if column in sheet.columns):
        unit = length_unit(sheet, column) if column in ("x", "y", "z") else None
        sheet.use(sheet.header[sheet.columns[column]], column + f", in {unit}" * bool(unit))


def _floors(sheet: Sheet, lines: np.ndarray) -> np.ndarray | None:
    cells = {line: sheet.label(*sheet.pick(line, row, ["floor"])) for line, row in sheet.rows}
    return floor_names(np.array([cells[line] for line in lines.tolist()]))


def floor_names(cells: np.ndarray) -> np.ndarray | None:
    """Normalise floor labels, to integers if all are whole. 1, 01 and 1.0 are one floor, and case is ignored."""
    spelt: dict[str, str] = {}

    def name(cell: str) -> str:
        if whole := re.fullmatch(r"([-+]?\d{1,9})([.,]0*)?", plain(cell)):
            return str(int(whole[1]))
        return "" if cell.lower() in UNKNOWN else spelt.setdefault(plain(cell).lower(), cell)

    names = np.array([*map(name, cells.tolist())])
    are_numbers = all(re.fullmatch(r"-?\d{1,9}", each) for each in {*names.tolist()})
    return None if (names == "").all() else names.astype(np.int64) if are_numbers else names


def _parse(sheet: Sheet, numbering: _Numbering, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's line, its sample or station, and its values. The two coordinates are NaN only together."""
    picked = ((line, sheet.pick(line, cells, (numbering.key, *names))) for line, cells in sheet.rows)
    rows = [(line, cells) for line, cells in picked if any(cell != "" for cell in cells)]
    notation = Notation.of(((line, cell) for line, cells in rows for cell in cells[1:]), sheet)
    parsed = np.full((len(rows), 1 + len(names)), np.nan)
    for row, (line, (key, *cells)) in enumerate(rows):
        where = f"{sheet.source}, line {line}"
        parsed[row, 0] = numbering.number(key, notation, where)
        given = [str(cell).lower() not in UNKNOWN for cell in cells]
        given[0] = given[1] = given[0] or given[1]
        for place in np.flatnonzero(given):
            parsed[row, 1 + place] = _coordinate(cells[place], names[place], notation, where)
    return np.array([line for line, _ in rows]), parsed[:, 0], parsed[:, 1:]


def _coordinate(cell: Any, name: str, notation: Notation, where: str) -> float:
    if name in ("latitude", "longitude") and isinstance(cell, str):
        sides = "NS" if name == "latitude" else "EW"
        if found := re.fullmatch(rf"([\d.,]+) ?°? ?([{sides}])", cell.upper()):
            cell = ("-" if found[2] == sides[1] else "") + found[1]
    if name in ("latitude", "longitude", "facing_deg") and isinstance(cell, str):
        cell = cell.removesuffix("°")
    number = notation.real(cell)
    if number is None or not math.isfinite(number):
        raise InputError(
            f"{where}: {name} is {str(cell)[:40]!r}, but must be a finite decimal number, such as "
            f"{'12.5'.replace('.', notation.decimal)}. Correct it, or remove the row."
        )
    return number


def _each_once(
    sheet: Sheet, key: Key, lines: np.ndarray, numbers: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    if (differs := ~np.isclose(positions, positions[first[inverse]], 0, 0, equal_nan=True).all(axis=1)).any():
        second = differs.argmax()
        places = (f"{tuple(positions[r, :2].tolist())} on line {lines[r]}" for r in (first[inverse[second]], second))
        raise InputError(
            f"{sheet.source}: {key} {numbers[second]:.0f} is given twice with different positions, "
            f"{' and '.join(places)}. Remove one."
        )
    return lines[first], numbers[first], positions[first]


def _project(
    sheet: Sheet, lines: np.ndarray, degrees: np.ndarray, projection: Projection | None
) -> tuple[Projection, np.ndarray]:
    if (outside := (np.abs(degrees) > (90, 360)).any(axis=1)).any():
        raise InputError(
            f"{sheet.source}, line {lines[outside][0]}: {tuple(degrees[outside][0].tolist())} is no latitude "
            "(-90 to 90) and longitude (-360 to 360) in degrees. Check the names of the columns."
        )
    projection = projection or Projection.around(degrees)
    metres = projection.to_metres(degrees)
    # A receiver without a fix reports (0, 0), and one such row would drag the whole map with it.
    if (distances := np.linalg.norm(metres - np.median(metres, axis=0), axis=1)).max() > _FARTHEST_M:
        raise InputError(
            f"{sheet.source}, line {lines[distances.argmax()]}: the point is {distances.max() / 1e3:,.0f} "
            f"km from the others, but the limit is {_FARTHEST_M // 1000} km. Correct it, or remove the row."
        )
    return projection, metres


def _check_lengths(sheet: Sheet, positions: np.ndarray) -> None:
    """Make sure that x and y are lengths in one unit."""
    units = sheet.unit("x"), sheet.unit("y")
    remedy = "Call the columns latitude and longitude, and they are projected to metres."
    if any(re.match("deg|°|lat|lon", unit) for unit in units):
        raise InputError(f"{sheet.source}: x and y are marked as degrees. {remedy}")
    if len({length_unit(sheet, "x"), length_unit(sheet, "y")} - {None}) > 1:
        raise InputError(f"{sheet.source}: x is in {units[0]} and y in {units[1]}. Give both in one unit.")
    if looks_like_degrees(positions):
        log.warning(f"{sheet.source}: x and y look like degrees, but are taken as lengths. {remedy}")


def unit_in_metres(unit: str | None, projection: Projection | None) -> float | None:
    """Return the length unit in metres. None unless a header declares it, or the table was projected from degrees."""
    return METRES[unit] if unit else 1.0 if projection else None
