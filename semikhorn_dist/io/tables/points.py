"""Anchors and truth: tables of ``sample,x,y`` or ``sample,latitude,longitude``."""

import logging
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.numbers import Notation
from semikhorn_dist.io.tables.projection import Projection
from semikhorn_dist.io.tables.sheets import Sheet, read_sheet

log = logging.getLogger(__name__)

_UNKNOWN = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_FARTHEST_M = 500_000


@dataclass(frozen=True)
class Points:
    """The rows of a table, each sample once and in order."""

    samples: np.ndarray
    """(point,): sample numbers, from 0."""
    positions: np.ndarray
    """(point, 2)."""
    projection: Projection | None
    """The map that made the positions, if the table gave latitude and longitude."""


def read_points(
    path: str | os.PathLike[str],
    samples: int,
    *,
    one_based: bool = False,
    projection: Projection | None = None,
) -> Points:
    """Read a table of positions for a dataset with ``samples`` samples. Rows with no position are skipped.

    Latitude and longitude are mapped by ``projection``, or else by a map centred on the points.
    """
    sheet = read_sheet(Path(path))
    has_degrees, has_metres = (sheet.columns.keys() >= pair for pair in ({"latitude", "longitude"}, {"x", "y"}))
    in_degrees = has_degrees and (projection is not None or not has_metres)
    lines, numbers, positions = _parse(sheet, ("latitude", "longitude") if in_degrees else ("x", "y"))
    _check_numbering(sheet, lines, numbers, samples, int(one_based))
    known = ~np.isnan(positions[:, 0])
    if not known.any():
        raise InputError(f"{sheet.source} has a header, but no row with a position.")
    if not known.all():
        log.warning(f"{sheet.source}: skipped {(~known).sum()} rows with no position, from line {lines[~known][0]}.")
    lines, numbers, positions = _each_once(sheet, lines[known], numbers[known], positions[known])
    if in_degrees:
        projection, positions = _project(sheet, lines, positions, projection)
    else:
        _check_lengths(sheet, positions)
    return Points(numbers.astype(np.int64) - one_based, positions, projection if in_degrees else None)


def _parse(sheet: Sheet, pair: tuple[str, str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's line, sample number and two coordinates, which are NaN if it gives neither."""
    picked = ((line, _pick(sheet, line, cells, pair)) for line, cells in sheet.rows)
    rows = [(line, cells) for line, cells in picked if any(cell != "" for cell in cells)]
    notation = Notation.of(((line, cell) for line, cells in rows for cell in cells[1:]), sheet)
    parsed = np.empty((len(rows), 3))
    for row, (line, (sample, *cells)) in enumerate(rows):
        where = f"{sheet.source}, line {line}"
        parsed[row, 0] = _sample_number(sample, notation, where)
        if all(str(cell).lower() in _UNKNOWN for cell in cells):
            parsed[row, 1:] = np.nan
        else:
            parsed[row, 1:] = [_coordinate(c, name, notation, where) for c, name in zip(cells, pair, strict=True)]
    return np.array([line for line, _ in rows]), parsed[:, 0], parsed[:, 1:]


def _pick(sheet: Sheet, line: int, cells: list[Any], pair: tuple[str, str]) -> list[Any]:
    """A row's sample and coordinates."""
    if sheet.delimiter and any(cells[len(sheet.header) :]):
        raise InputError(
            f"{sheet.source}, line {line}: {len(cells)} cells stand under {len(sheet.header)} headings. "
            "Name every column, and if commas mark decimals, separate the cells with semicolons."
        )
    if sheet.delimiter == " " and len(cells) < len(sheet.header):
        raise InputError(f"{sheet.source}, line {line}: a cell is missing, and spaces do not show which.")
    places = (sheet.columns[name] for name in ("sample", *pair))
    return [cells[place] if place < len(cells) else "" for place in places]


def _sample_number(cell: Any, notation: Notation, where: str) -> float:
    number = notation.whole(cell)
    if number is None:
        raise InputError(f"{where}: the sample is {str(cell)[:40]!r}, but must be a whole number.")
    return number


def _coordinate(cell: Any, name: str, notation: Notation, where: str) -> float:
    if name in ("latitude", "longitude") and isinstance(cell, str):
        sides = "NS" if name == "latitude" else "EW"
        if found := re.fullmatch(rf"([\d.,]+) ?°? ?([{sides}])", cell.upper()):
            cell = ("-" if found[2] == sides[1] else "") + found[1]
        cell = cell.removesuffix("°")
    number = notation.real(cell)
    if number is None or not math.isfinite(number):
        raise InputError(
            f"{where}: {name} is {str(cell)[:40]!r}, but must be a finite decimal number, such as "
            f"{'12.5'.replace('.', notation.decimal)}. Correct it, or remove the row."
        )
    return number


def _check_numbering(sheet: Sheet, lines: np.ndarray, numbers: np.ndarray, samples: int, first: int) -> None:
    last = samples - 1 + first
    if not (outside := (numbers < first) | (numbers > last)).any():
        return
    if not first and numbers.min() >= 1 and numbers.max() == samples:
        remedy = "The table seems to count from 1: if so, give --one-based."
    elif first and numbers.min() == 0:
        remedy = "The table seems to count from 0: if so, drop --one-based."
    else:
        remedy = "Check that the table belongs to this data."
    raise InputError(
        f"{sheet.source}, line {lines[outside][0]}: sample {numbers[outside][0]:.0f} is out of range, since "
        f"the {samples} samples run from {first} to {last}. {remedy}"
    )


def _each_once(
    sheet: Sheet, lines: np.ndarray, numbers: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    if (differs := (positions != positions[first[inverse]]).any(axis=1)).any():
        second = differs.argmax()
        places = (f"{tuple(positions[r].tolist())} on line {lines[r]}" for r in (first[inverse[second]], second))
        raise InputError(
            f"{sheet.source}: sample {numbers[second]:.0f} is given twice with different positions, "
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
    if units[0] != units[1] and {*units} <= {"m", "cm", "mm", "km", "ft"}:
        raise InputError(f"{sheet.source}: x is in {units[0]} and y in {units[1]}. Give both in one unit.")
    size = np.abs(positions)
    if len(positions) > 2 and size.max() <= 180 and size.max() > 1 and np.ptp(positions, axis=0).max() < 0.05:
        log.warning(f"{sheet.source}: x and y look like degrees, but are taken as lengths. {remedy}")
