"""The text of positions.csv."""

import math

import numpy as np

from semikhorn_dist.io.tables.projection import Projection


def format_positions(
    positions: np.ndarray,
    is_anchor: np.ndarray,
    radius90: np.ndarray,
    projection: Projection | None = None,
    unfamiliar: np.ndarray | None = None,
) -> str:
    """One row a sample. Numbers read back exactly, whatever their unit, and NaN is an empty cell."""
    columns = {
        "sample": [str(sample) for sample in range(len(positions))],
        "x": _cells(positions[:, 0]),
        "y": _cells(positions[:, 1]),
        "is_anchor": [str(int(flag)) for flag in is_anchor],
        "radius90": _cells(radius90),
    }
    if projection:
        columns["latitude"], columns["longitude"] = map(_cells, projection.to_degrees(positions).T)
    if unfamiliar is not None:
        columns["unfamiliar"] = [str(int(flag)) for flag in unfamiliar]
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    return "".join(",".join(row) + "\n" for row in rows)


def _cells(values: np.ndarray) -> list[str]:
    return [repr(value) if math.isfinite(value) else "" for value in values.tolist()]
