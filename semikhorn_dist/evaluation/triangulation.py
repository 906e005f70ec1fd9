"""The baseline for stations whose poses are known: intersect the bearings of their strongest paths."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.data import Anchors

_CELLS = 48
_TOLERANCES = (0.1, 0.05, 0.03, 0.02, 0.01, 0.01, 0.005, 0.005)
_BATCH = 4096


def triangulate(directions: np.ndarray, masts: np.ndarray, azimuths_deg: np.ndarray, anchors: Anchors) -> np.ndarray:
    """Positions from (sample, station) directions, NaN where unheard, and masts (station, 2 or 3).

    A mast's third coordinate may have any origin. The anchors settle the users' height and the sign of the
    directions, bound the search, and choose how tolerant of blocked links to be.
    """
    axes = np.column_stack([f(np.radians(azimuths_deg)) for f in (np.cos, np.sin)])
    heights = _heights(directions[anchors.samples], anchors.positions, masts, axes)
    poses = masts[:, :2], heights, axes
    low, high = anchors.positions.min(axis=0), anchors.positions.max(axis=0)
    grid = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _CELLS)
    grid = np.stack(np.meshgrid(*grid.T), axis=-1).reshape(-1, 2)
    gaps = KDTree(anchors.positions).query(anchors.positions, [2])[0]
    grid = grid[KDTree(anchors.positions).query(grid)[0] < max(3 * gaps.max(), (high - low).max() / 10)]
    some = anchors[: _BATCH // 8]

    def error(setting: tuple[int, float]) -> float:
        found = _intersect(setting[0] * directions[some.samples], poses, grid, setting[1])
        return float(np.linalg.norm(found - some.positions, axis=1).mean())

    sign, slack = min(product((1, -1), (1.0, 5.0)), key=error)
    batches = np.array_split(sign * directions, len(directions) // _BATCH + 1)
    return np.vstack([_intersect(batch, poses, grid, slack) for batch in batches])


def _heights(directions: np.ndarray, points: np.ndarray, masts: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The masts' heights above the level at which known points best explain their directions, of either sign."""
    if masts.shape[1] < 3:
        return np.zeros(len(masts))
    low, high = masts[:, 2].min() - np.ptp(points, axis=0).max(), masts[:, 2].max()

    def misfit(level: float) -> float:
        expected = _seen(points[: _BATCH // 8], (masts[:, :2], masts[:, 2] - level, axes))[0]
        return min(np.nansum(np.log(1e-6 + (sign * directions[: _BATCH // 8] - expected) ** 2)) for sign in (1, -1))

    for _ in range(4):
        levels, step = np.linspace(low, high, _CELLS, retstep=True)
        best = min(levels, key=misfit)
        low, high = best - step, best + step
    return masts[:, 2] - best


def _seen(points: np.ndarray, poses: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The (point, station) directions, and their gradients."""
    places, heights, axes = poses
    offsets = points[:, None] - places
    ranges = np.sqrt(np.square(offsets).sum(axis=2) + heights**2 + 1e-12)[..., None]
    cosines = (offsets * axes).sum(axis=2, keepdims=True) / ranges
    return cosines[..., 0], (axes - cosines * offsets / ranges) / ranges


def _intersect(directions: np.ndarray, poses: tuple[np.ndarray, ...], grid: np.ndarray, slack: float) -> np.ndarray:
    """The best point of the grid under a robust cost, refined by damped, reweighted Gauss-Newton."""
    heard, measured = np.isfinite(directions), np.nan_to_num(directions).astype(np.float32)
    cost = np.zeros((len(directions), len(grid)), np.float32)
    for b, expected in enumerate(_seen(grid, poses)[0].T.astype(np.float32)):
        cost += heard[:, [b]] * np.minimum(np.square(measured[:, [b]] - expected), np.float32(0.05 * slack) ** 2)
    points = grid[cost.argmin(axis=1)]
    damping = (_CELLS / 2 / np.ptp(grid, axis=0).max()) ** 2 * np.eye(2)
    for tolerance in slack * np.array(_TOLERANCES):
        expected, slopes = _seen(points, poses)
        residuals = measured - expected
        weighted = (slopes * (heard / (tolerance**2 + residuals**2))[..., None]).swapaxes(1, 2)
        points = points + np.linalg.solve(weighted @ slopes + damping, weighted @ residuals[..., None])[..., 0]
    return points
