"""A rough chart without anchors, from the stations' poses and each link's first arrival."""

import numpy as np
from scipy.special import logsumexp, softmax

from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.grid import cover, nodes
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.geometry.clocks import Clocks, first_path
from semikhorn_dist.solver.auto.geometry.sources import TYPICAL_HEIGHT, Records, make_sources, observe, wrap

_CELLS = 32
_PROBES = 100
_SWEEPS = 4
_DIRECTION_SPREAD, _LENGTH_SPREAD = 0.08, 0.12
_BLOCKED = 0.1
_BATCH = 1024


def first_fix(paths: Records, clocks: Clocks, calibrated: np.ndarray, poses: np.ndarray) -> Belief:
    """Search a grid. How each array is numbered and shifted is chosen so that the stations agree the most."""
    stations = np.flatnonzero(np.isfinite(poses[:, 0]))
    grid = cover(poses[stations, :2], _CELLS)
    cells = nodes(grid, _CELLS).astype(np.float32)
    first = np.take_along_axis(paths, first_path(paths.share, paths.length), axis=2)[:, stations, 0].view(np.recarray)
    views = [_views(poses[station], calibrated[station], cells) for station in stations]
    distances = np.hypot(np.linalg.norm(cells - poses[stations, None, :2], axis=2), TYPICAL_HEIGHT).astype(np.float32)

    def by_length(some: Records) -> np.ndarray:
        """Of each pair of stations that share a clock: (sample, cell)."""
        late = (some.length + clocks.scale * clocks.offsets[stations]).astype(np.float32)[..., None] - distances
        groups, total = clocks.groups[stations], np.zeros((len(some), len(cells)), np.float32)
        for a, b in zip(*np.nonzero(np.triu(groups[:, None] == groups, 1)), strict=True):
            total += _fit((late[:, a] - late[:, b]) / _LENGTH_SPREAD) * 2 / (groups == groups[a]).sum()
        return total

    def by_direction(some: Records, b: int, view: np.ndarray) -> np.ndarray:
        off = wrap(some.direction[:, b, None] - view[..., None, :]) / _DIRECTION_SPREAD
        return _fit(np.where(np.isnan(view[..., None, :]), np.inf, off))

    probe = first[spread_evenly(np.argsort(np.nansum(first.direction + first.share, axis=1), kind="stable"), _PROBES)]
    options = [by_direction(probe, b, view) for b, view in enumerate(views)]
    fits, chosen = [logsumexp(each, axis=0) for each in options], [0] * len(stations)
    total = by_length(probe) + sum(fits)
    for b in list(range(len(stations))) * _SWEEPS:
        total = total - fits[b]
        others = np.exp(total - total.max(axis=1, keepdims=True))
        chosen[b] = int(np.log((np.exp(options[b]) * others).sum(axis=2)).sum(axis=1).argmax())
        fits[b] = options[b][chosen[b]]
        total = total + fits[b]

    best, weights, widths = [], [], []
    for some in (first[start : start + _BATCH] for start in range(0, len(first), _BATCH)):
        total = sum((by_direction(some, b, view[chosen[b]]) for b, view in enumerate(views)), by_length(some))
        best.append(np.argpartition(-total, 8, axis=1)[:, :8])
        weights.append(np.take_along_axis(total, best[-1], axis=1))
        chances = softmax(total, axis=1)
        widths.append(np.sqrt((chances @ np.square(cells) - np.square(chances @ cells)).mean(axis=1).clip(0)))
    points = cells[np.concatenate(best)].astype(np.float64)
    return Belief.strongest(
        points,
        np.concatenate(weights).astype(np.float64),
        np.hypot(np.concatenate(widths)[:, None] / 2, np.full(points.shape[:2], grid[2])),
    )


def _views(pose: np.ndarray, calibrated: bool, cells: np.ndarray) -> np.ndarray:
    """The directions (way, cell) under each way in which the array may be set up; NaN behind it."""
    facing = pose[2]
    turns = (
        np.linspace(0, 2 * np.pi, 24, endpoint=False) if np.isnan(facing) else facing + np.array([-1, 1]) * np.pi / 2
    )
    turn, shift = (each.ravel() for each in np.meshgrid(turns, [0] if calibrated else np.arange(-1, 1, 1 / 8)))
    ways = make_sources(
        len(turn), x=pose[0], y=pose[1], height=TYPICAL_HEIGHT, axis_x=np.cos(turn), axis_y=np.sin(turn), shift=shift
    )
    behind = (cells - pose[:2]) @ [np.cos(facing), np.sin(facing)] < -0.1
    return np.where(behind, np.nan, observe(ways[:, None], *cells.T)[0]).astype(np.float32)


def _fit(errors: np.ndarray) -> np.ndarray:
    """The log-likelihood of errors in units of their spread; 0 for what was not measured."""
    return np.nan_to_num(np.log(_BLOCKED + 1 / (1 + errors * errors)))
