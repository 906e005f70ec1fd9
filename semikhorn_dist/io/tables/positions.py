"""The text of positions.csv."""

import csv
import io
import math

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.projection import Projection
from semikhorn_dist.io.text import as_cell

_ADDED = ("z", "floor", "time", "device")


def format_positions(
    positions: np.ndarray,
    is_anchor: np.ndarray,
    radius90: np.ndarray,
    projection: Projection | None = None,
    unfamiliar: np.ndarray | None = None,
    added: dict[str, list[str]] | None = None,
) -> str:
    """Return the CSV text, a row a sample. Numbers read back exactly, and NaN is an empty cell."""
    columns = {
        "sample": [str(sample) for sample in range(len(positions))],
        "x": cells_of(positions[:, 0]),
        "y": cells_of(positions[:, 1]),
        "is_anchor": [str(int(flag)) for flag in is_anchor],
        "radius90": cells_of(radius90),
    }
    if projection:
        columns["latitude"], columns["longitude"] = map(cells_of, projection.to_degrees(positions).T)
    if unfamiliar is not None:
        columns["unfamiliar"] = [str(int(flag)) for flag in unfamiliar]
    columns |= added or {}
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([tuple(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()


def column_names(listed: str | None) -> tuple[str, ...]:
    """Parse and check the column names in ``--add-columns``."""
    names = tuple(dict.fromkeys(name.strip().lower() for name in (listed or "").split(",") if name.strip()))
    if unknown := [name for name in names if name not in _ADDED]:
        raise InputError(f"--add-columns names {unknown[0]!r}, but takes only {', '.join(_ADDED)}.")
    return names


def added_columns(names: tuple[str, ...], dataset: Dataset, z: np.ndarray, floors: np.ndarray) -> dict[str, list[str]]:
    """Return the cells of the columns that ``--add-columns`` names. They are empty where a value is unknown."""
    blank = [""] * len(z)
    cells = {
        "z": lambda: cells_of(z),
        "floor": lambda: ["" if name is None else _label(name) for name in floors],
        "time": lambda: blank if dataset.timestamps is None else cells_of(dataset.timestamps),
        "device": lambda: blank if dataset.tracks is None else [_label(name) for name in dataset.tracks.tolist()],
    }
    return {name: cells[name]() for name in names}


def floors_hint(floors: int, columns: tuple[str, ...]) -> list[str]:
    return ["To have each sample's floor in the table, give --add-columns floor."] * (
        floors > 1 and "floor" not in columns
    )


def _label(name: int | str) -> str:
    return as_cell(name) if isinstance(name, str) else str(name)


def cells_of(values: np.ndarray) -> list[str]:
    return [repr(value) if math.isfinite(value) else "" for value in values.tolist()]
