"""A square grid over the site, on which maps are kept."""

import numpy as np


def cover(points: np.ndarray, cells: int) -> np.ndarray:
    """The grid (x, y of its corner, cell width) of ``cells`` a side that holds the points with a margin."""
    low, high = points.min(axis=0), points.max(axis=0)
    side = 1.3 * max(float((high - low).max()), 1e-3)
    return np.array([*((low + high - side) / 2), side / (cells - 1)])


def nodes(grid: np.ndarray, cells: int) -> np.ndarray:
    """The positions (cells², 2) of the grid's nodes, x slowest."""
    return grid[:2] + grid[2] * np.indices((cells, cells)).reshape(2, -1).T


def node_at(grid: np.ndarray, cells: int, points: np.ndarray) -> np.ndarray:
    """The number of the node nearest to each of (..., 2) points."""
    return np.rint((points - grid[:2]) / grid[2]).clip(0, cells - 1).astype(np.int64) @ [cells, 1]
