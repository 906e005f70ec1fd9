"""The JSON files beside a sounder's recordings: how the arrays are wired and where they hang, and the calibration."""

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.limits import reading
from semikhorn_dist.io.text import read_text

log = logging.getLogger(__name__)

GAP = -1
"""The number that a spec gives where an array lacks an antenna."""

_OFFSETS = "reftx-offsets-"
_UP = (0, 0, 1)


@dataclass(frozen=True)
class Array:
    """One antenna array of a sounder, which becomes one station."""

    grid: np.ndarray
    """The record's antenna at each (row, column), or ``GAP``."""
    location: np.ndarray
    along_row: np.ndarray
    """(3,): the direction of a row. It and ``location`` are NaN where the spec does not give them."""
    spacing_m: np.ndarray
    """(2,): the spacing from one column to the next, and from one row to the next. NaN where not given."""

    @property
    def antenna_positions_m(self) -> np.ndarray | None:
        """The (antenna, 3) positions to the front, left and up, or None if there are gaps or no spacing.

        Columns run to the array's left, since its ``direction`` is right × up, and rows run down.
        """
        row, column = np.indices(self.grid.shape).reshape(2, -1)
        places = np.column_stack([0 * row, column * self.spacing_m[0], -row * self.spacing_m[1]])
        return places if (self.spacing_m > 0).all() and (self.grid != GAP).all() else None


@dataclass(frozen=True)
class Spec:
    """The content of a data set's spec.json, which describes its arrays. Empty if there is no such file."""

    content: dict[str, Any]

    @classmethod
    def beside(cls, recording: Path, chosen: str | None) -> Self:
        path = Path(chosen) if chosen else recording.with_name("spec.json")
        if chosen == "none" or not (chosen or path.exists()):
            return cls({})
        content = _read_json(path, "antennas")
        for key in ("antennas", "array-combination"):
            entries = content.get(key, [])
            if not (content["antennas"] and isinstance(entries, list) and all(isinstance(e, dict) for e in entries)):
                raise InputError(f"{path}: {key} must be a list with one object for each array.")
        return cls(content)

    def number(self, key: str) -> float | None:
        return self.content[key] if type(self.content.get(key)) in (int, float) else None

    def wired_arrays(self, antennas: int, recording: Path) -> list[Array]:
        """Return the arrays of a DICHASUS recording, to which the spec assigns a record's antennas."""
        entries = self.content["antennas"]
        grids = [np.atleast_2d(np.array(entry.get("assignments"), dtype=object)) for entry in entries]
        numbers = [number for grid in grids for number in grid.flat if number != GAP]
        if not _distinct(numbers, antennas) or any(grid.ndim != 2 or not grid.size for grid in grids):
            raise InputError(
                "The spec's assignments must be rows of equal length, of distinct antennas from 0 to "
                f"{antennas - 1} as in {recording}, or -1 for a gap. Check that the spec belongs to this data set."
            )
        return [
            Array(grid.astype(np.int64), _vector(entry, "location"), _right(entry), _spacing(entry))
            for grid, entry in zip(grids, entries, strict=True)
        ]

    def board_arrays(self, shape: tuple[int, ...], recording: Path) -> list[Array]:
        """Return the arrays of an ESPARGOS recording: the spec's combinations of boards, then each other board.

        ``shape`` is the records' (board, row, column).
        """
        numbers = np.arange(np.prod(shape)).reshape(shape)
        entries = self.content.get("antennas", [])
        entries = entries if len(entries) == shape[0] else [{}] * shape[0]
        arrays, single = [], dict(enumerate(entries))
        for combination in self.content.get("array-combination", []):
            places = np.array(combination.get("assignments"), dtype=object)
            if places.shape[2:] != (3,) or not all(
                _distinct([index], size)
                for place in places.reshape(-1, 3)
                for index, size in zip(place, shape, strict=True)
            ):
                raise InputError(
                    f"The spec's array-combination must be rows of [board, row, column] within {shape} as in "
                    f"{recording}. Check that the spec belongs to this data set."
                )
            places = places.astype(np.int64)
            boards = np.unique(places[..., 0]).tolist()
            location = np.mean([_vector(entries[board], "location") for board in boards], axis=0)
            grid = numbers[*np.moveaxis(places, 2, 0)]
            arrays.append(Array(grid, location, _along(places[0], entries), _spacing(entries[boards[0]])))
            single = {board: entry for board, entry in single.items() if board not in boards}
        return arrays + [
            Array(numbers[b], _vector(entry, "location"), _right(entry), _spacing(entry)) for b, entry in single.items()
        ]


def calibration(recording: Path, antennas: int, tones: int, chosen: str | None, spec: Spec) -> np.ndarray:
    """Return the (antenna, tone) factors that undo each antenna's phase offset and sampling-time offset."""
    path = None if chosen == "none" else Path(chosen) if chosen else _offsets_beside(recording, spec)
    if path is None:
        return np.ones((antennas, tones), np.complex64)
    content = _read_json(path, "sto", "cpo")
    with reading(path):
        time, phase = (np.array(content[key], dtype=np.float64) for key in ("sto", "cpo"))
    if not time.shape == phase.shape == (antennas,):
        raise InputError(
            f"{path} has {time.size} sto and {phase.size} cpo values, but {recording} has {antennas} antennas."
        )
    if (bad := ~np.isfinite(time + phase)).any():
        raise InputError(f"{path}: the sto or cpo of antenna {bad.argmax()} is not a finite number.")
    return np.exp(1j * (2 * np.pi * np.outer(time, np.arange(tones)) / tones + phase[:, None])).astype(np.complex64)


def _offsets_beside(recording: Path, spec: Spec) -> Path | None:
    """Find the recording's own file of offsets, or else its data set's, in whose name x stands for any digit."""
    beside = {path.stem.removeprefix(_OFFSETS): path for path in sorted(recording.parent.glob(f"{_OFFSETS}*.json"))}
    if recording.stem in beside:
        return beside[recording.stem]

    def wildcards(name: str) -> int | None:
        code = "-".join(name.split("-")[:2])
        return code.count("x") if re.match(re.escape(code).replace("x", r"\w") + r"(\W|_|$)", recording.stem) else None

    fitting = {name: count for name in beside if (count := wildcards(name)) is not None}
    closest = [name for name, count in fitting.items() if count == min(fitting.values())]
    if len(closest) != 1 and (stated := spec.content.get("identifier")) in (closest or [*beside]):
        closest = [stated]
    if len(closest) > 1:
        raise InputError(
            f"The offsets of {' and of '.join(closest)} could serve {recording}. Choose with --calibration."
        )
    if not closest:
        others = f", nor its data set's among {', '.join(path.name for path in beside.values())}" if beside else ""
        log.warning(
            f"{recording} is read uncalibrated: {_OFFSETS}{recording.stem}.json is not beside it{others}. "
            "Name the file with --calibration."
        )
    return beside[closest[0]] if closest else None


def _read_json(path: Path, *keys: str) -> dict[str, Any]:
    with reading(path):
        content = json.loads(read_text(path))
    if not isinstance(content, dict) or any(key not in content for key in keys):
        raise InputError(f"{path} must be a JSON object with {' and '.join(keys)}. Check that it is the right file.")
    return content


def _distinct(numbers: list[Any], below: int) -> bool:
    return all(type(n) in (int, float) and n in range(below) for n in numbers) and len(set(numbers)) == len(numbers)


def _vector(entry: dict[str, Any], key: str, default: Any = None) -> np.ndarray:
    try:
        return np.array(entry.get(key, default), dtype=np.float64).reshape(3)
    except (TypeError, ValueError):
        return np.full(3, np.nan)


def _spacing(entry: dict[str, Any]) -> np.ndarray:
    given = (entry.get(key) for key in ("spacingX", "spacingY"))
    return np.array([value if isinstance(value, int | float) and value < np.inf else np.nan for value in given], float)


def _right(entry: dict[str, Any]) -> np.ndarray:
    """Return the direction in which the column index grows. An array's ``direction`` is right × up."""
    return _vector(entry, "rightvector", np.cross(_vector(entry, "upvector", _UP), _vector(entry, "direction")))


def _along(row: np.ndarray, boards: list[dict[str, Any]]) -> np.ndarray:
    """The direction of a combined array's row of (board, row, column), from two neighbours on one board."""
    for (board, *_), (other_board, down, right) in zip(row, np.diff(row, axis=0), strict=False):
        if not other_board:
            return right * _right(boards[board]) - down * _vector(boards[board], "upvector", _UP)
    return np.full(3, np.nan)
