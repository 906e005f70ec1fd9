"""Refine sources, positions and clocks together, as bundle adjustment does cameras and points.

Moving sources and samples in turn would take hundreds of rounds to undo a bend of the whole chart. Here one
Gauss-Newton step eliminates each point's own unknowns, and solves for all sources at once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from semikhorn_dist.solver.auto.geometry.scene import UNEXPLAINED, Points
from semikhorn_dist.solver.auto.geometry.sources import (
    POSE,
    TYPICAL_HEIGHT,
    Records,
    is_aimed,
    observe,
    own_source,
    slopes,
    spacing,
    wrap,
)

_X, _Y, _HEIGHT, _AXIS_X, _AXIS_Y, _SHIFT, _DELAY = range(len(POSE))
_DAMPING = np.array([1, 1, 30, 10, 10, 10, 1.0])
_SHARED_ERRORS = 0.03
"""Points that lie close together share much of their errors, so each counts for this little beside what is given."""
_TAIL, _TRUNCATION = 6.0, 2.2
"""The squared error from which a path counts for a quarter, and what makes up for the tails that this cuts off."""
_FINEST_SURVEY = 1e-4
_FINEST_NOISE = 5e-5
_POSE_SPREAD, _POSE_LETS_GO, _FACING_SPREAD = 0.004, 0.03, 0.02


@dataclass(frozen=True)
class Ties:
    """What holds the whole in place. Arrays are (point, ...) or (station, ...)."""

    centres: np.ndarray
    precisions: np.ndarray
    """Of the earlier estimate of a point that is no anchor."""
    is_anchor: np.ndarray
    calibrated: np.ndarray
    """Stations whose directions need no shift."""
    delays: np.ndarray
    """What each station's own source has as its delay, if the cables are equally long."""
    poses: np.ndarray
    """x, y and facing as the user gave them, or NaN."""


@dataclass(frozen=True)
class Adjusted:
    sources: Records
    points: Points
    _last: "_Step"

    @cached_property
    def slack(self) -> np.ndarray:
        """(point,): how far the doubt about the sources may move it."""
        factor, influence = self._last.factor, self._last.influence
        spread = linalg.solve_triangular(factor, influence.reshape(-1, len(factor)).T, lower=True, check_finite=False)
        return np.sqrt(np.square(spread).sum(axis=0).reshape(-1, 2).mean(axis=1))


def adjust(sources: Records, points: Points, groups: np.ndarray, ties: Ties, steps: int) -> Adjusted:
    """The noise of each source is learned on the way, and falls by at most half a step."""
    point, station, slot = np.nonzero(points.owners != UNEXPLAINED)
    paths, owner = points.paths[point, station, slot], points.owners[point, station, slot]
    sources, positions, count = sources.copy(), points.positions.copy(), len(points.positions)
    times = np.zeros((count, groups.max() + 1))
    times[:, groups] = np.nan_to_num(points.times)
    # Each path gives a row for its direction, and one for its length.
    rows = np.isfinite(np.concatenate([paths.direction, paths.length]))
    path, is_length = np.tile(np.arange(len(paths)), 2)[rows], np.repeat([0, 1], len(paths))[rows]
    clock = (point * times.shape[1] + groups[station])[path]
    own_variance = np.concatenate([paths.direction_variance, paths.length_variance])[rows]
    kind = 2 * owner[path] + is_length
    for _ in range(steps):
        x, y = positions[point].T
        direction, _, _, length, _, _ = observe(sources[owner], x, y)
        off = np.concatenate(
            [wrap(paths.direction - direction), paths.length - length - times[point, groups[station]]]
        )[rows]
        noise = np.column_stack([sources.direction_noise, sources.length_noise]).ravel()
        variance = noise[kind] ** 2 + own_variance
        trust = 1 / (1 + np.bincount(path, off**2 / variance, len(paths))[path] / _TAIL) ** 2
        weight = trust / variance * _worth(ties)[point[path]]
        slope = np.concatenate([np.column_stack(each) for each in slopes(sources[owner], x, y)])[rows]
        solved = _step(
            sources, positions, ties, point[path], owner[path], clock, is_length, times.size, slope, off, weight
        )
        for name, moves in zip(POSE, solved.sources.T, strict=True):
            sources[name] += moves
        sources.height = np.abs(sources.height)
        positions += solved.positions
        times += solved.times.reshape(times.shape)
        noise = _noise(noise, kind, trust, solved.left**2, solved.freedom, own_variance)
        sources.direction_noise, sources.length_noise = noise.reshape(-1, 2).T
    times = np.where(np.isnan(points.times), np.nan, times[:, groups])
    return Adjusted(sources, replace(points, positions=positions, times=times), solved)


@dataclass(frozen=True)
class _Step:
    sources: np.ndarray
    positions: np.ndarray
    times: np.ndarray
    left: np.ndarray
    """(row,): the error after the step."""
    freedom: np.ndarray
    """(row,): the share of its noise that its point's own unknowns cannot absorb."""
    factor: np.ndarray
    influence: np.ndarray
    """(point, 2, unknown): how the sources move each point."""


def _step(
    sources: Records,
    positions: np.ndarray,
    ties: Ties,
    point: np.ndarray,
    owner: np.ndarray,
    clock: np.ndarray,
    is_length: np.ndarray,
    clocks: int,
    slope: np.ndarray,
    off: np.ndarray,
    weight: np.ndarray,
) -> _Step:
    count, size, row = len(positions), len(sources) * len(POSE), np.arange(len(off))
    columns = owner[:, None] * len(POSE) + np.arange(len(POSE))
    by_source = csr_array((slope.ravel(), columns.ravel(), np.arange(len(off) + 1) * len(POSE)), (len(off), size))

    # A clock takes up the weighted mean of its rows.
    stiffness = np.bincount(clock, weight * is_length, clocks) + 1e-9
    mean = csr_array((weight * is_length / stiffness[clock], (clock, row)), (clocks, len(off)))
    by_position, net = (v - (is_length * (mean @ v)[clock].T).T for v in (-slope[:, :2], off))
    lean = mean @ by_source
    normal = (by_source.T @ (by_source * weight[:, None])).toarray() - _gram(lean * np.sqrt(stiffness)[:, None])
    gradient = by_source.T @ (weight * net)

    precision, gap = _point_priors(positions, ties)
    pulls = csr_array(
        ((by_position * weight[:, None]).ravel(), (2 * point[:, None] + [0, 1]).ravel(), np.arange(len(off) + 1) * 2),
        (len(off), 2 * count),
    ).T
    own = (pulls @ by_position).reshape(count, 2, 2) + precision[:, None, None] * np.eye(2)
    whiten = np.linalg.inv(np.linalg.cholesky(own))
    coupling = whiten @ (pulls @ by_source).toarray().reshape(count, 2, size)
    own_gradient = whiten @ ((pulls @ net).reshape(count, 2) + precision[:, None] * gap)[..., None]
    normal -= _gram(coupling.reshape(-1, size))
    gradient -= coupling.reshape(-1, size).T @ own_gradient.ravel()

    prior, wanted = _source_priors(sources, ties)
    normal += (prior.T @ prior).toarray() + np.diag(np.tile(_DAMPING, len(sources)) + 1e-9 * normal.diagonal())
    factor = linalg.cholesky(normal, lower=True, check_finite=False)
    moves = linalg.cho_solve((factor, True), gradient + prior.T @ wanted, check_finite=False)
    shifts = (whiten.swapaxes(1, 2) @ (own_gradient - (coupling @ moves)[..., None]))[..., 0]
    left = off - by_source @ moves + (slope[:, :2] * shifts[point]).sum(axis=1)
    times = mean @ left
    leverage = weight * (
        np.square(np.einsum("rab,rb->ra", whiten[point], by_position)).sum(axis=1) + is_length / stiffness[clock]
    )
    left -= is_length * times[clock]
    influence = whiten.swapaxes(1, 2) @ coupling
    return _Step(moves.reshape(-1, len(POSE)), shifts, times, left, (1 - leverage).clip(0), factor, influence)


def _gram(rows: csr_array | np.ndarray) -> np.ndarray:
    if not isinstance(rows, np.ndarray):
        if rows.nnz < 0.04 * rows.shape[0] * rows.shape[1]:
            return (rows.T @ rows).toarray()
        rows = rows.toarray()
    return rows.T @ rows


def _worth(ties: Ties) -> np.ndarray:
    return np.where(ties.is_anchor, 1, _SHARED_ERRORS)


def _point_priors(positions: np.ndarray, ties: Ties) -> tuple[np.ndarray, np.ndarray]:
    """Anchors hold as firmly as most of them agree with the rest, so one that is mis-surveyed lets go."""
    gap, precision = ties.centres - positions, ties.precisions * _worth(ties)
    if ties.is_anchor.any():
        squares = np.square(gap[ties.is_anchor]).sum(axis=1)
        variance = np.median(squares) / 2 + _FINEST_SURVEY**2
        precision[ties.is_anchor] = 1 / (variance + squares / 6)
    return precision, gap


def _source_priors(sources: Records, ties: Ties) -> tuple[csr_array, np.ndarray]:
    """Rows of linear conditions on the step, and what each should come to, in units of its spread."""
    number, own, size = np.arange(len(sources)), own_source(sources), spacing(sources)
    is_own, is_edge = own == number, ~is_aimed(sources)
    is_image = ~is_own & (~is_edge | is_edge[own])
    unit_x, unit_y = sources.axis_x / (size + 1e-12), sources.axis_y / (size + 1e-12)
    x, y, facing = ties.poses[sources.station].T
    # Without anchors the poses are the frame, so they hold more firmly.
    doubt = _letting_go(
        _POSE_SPREAD if ties.is_anchor.any() else _POSE_SPREAD / 8,
        np.hypot(x - sources.x, y - sources.y),
        _POSE_LETS_GO,
    )
    askew = sources.axis_x * np.cos(facing) + sources.axis_y * np.sin(facing)
    cable, detour = ties.delays[sources.station] - sources.delay, sources.delay[own] - sources.delay
    conditions: list[tuple[np.ndarray, np.ndarray, Any, list[tuple[np.ndarray, int, Any]]]] = [
        (is_own, TYPICAL_HEIGHT - sources.height, TYPICAL_HEIGHT, [(number, _HEIGHT, 1)]),
        (~is_own, sources.height[own] - sources.height, TYPICAL_HEIGHT, [(number, _HEIGHT, 1)]),
        (
            is_own & ~is_edge,
            1 - size,
            _letting_go(0.005, 1 - size, 0.03),
            [(number, _AXIS_X, unit_x), (number, _AXIS_Y, unit_y)],
        ),
        (
            is_image & ~is_edge,
            size[own] - size,
            1e-3,
            [
                (number, _AXIS_X, unit_x),
                (number, _AXIS_Y, unit_y),
                (own, _AXIS_X, -unit_x[own]),
                (own, _AXIS_Y, -unit_y[own]),
            ],
        ),
        (is_edge, -sources.axis_x, 1e-5, [(number, _AXIS_X, 1)]),
        (is_edge, -sources.axis_y, 1e-5, [(number, _AXIS_Y, 1)]),
        (
            is_own & ties.calibrated[sources.station],
            -sources.shift,
            _letting_go(1e-3, sources.shift, 0.01),
            [(number, _SHIFT, 1)],
        ),
        (is_image, wrap(sources.shift[own] - sources.shift), 1e-4, [(number, _SHIFT, 1), (own, _SHIFT, -1)]),
        (
            is_image,
            detour,
            _letting_go(sources.length_noise / 3, detour, sources.length_noise),
            [(number, _DELAY, 1), (own, _DELAY, -1)],
        ),
        (is_own, cable, _letting_go(0.003, cable, sources.length_noise), [(number, _DELAY, 1)]),
        (is_own, x - sources.x, doubt, [(number, _X, 1)]),
        (is_own, y - sources.y, doubt, [(number, _Y, 1)]),
        (
            is_own & ~is_edge,
            -askew,
            _letting_go(_FACING_SPREAD, askew, 0.2),
            [(number, _AXIS_X, np.cos(facing)), (number, _AXIS_Y, np.sin(facing))],
        ),
    ]
    values, rows, columns, wanted = [], [], [], []
    for place, (holds, gap, spread, terms) in enumerate(conditions):
        scale = np.where(holds & np.isfinite(gap), 1 / spread, 0)
        wanted.append(np.nan_to_num(gap * scale))
        for source, field, factor in terms:
            values.append(np.nan_to_num(factor * scale))
            rows.append(place * len(sources) + number)
            columns.append(source * len(POSE) + field)
    shape = (len(conditions) * len(sources), len(sources) * len(POSE))
    return csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape), np.concatenate(
        wanted
    )


def _letting_go(spread: float | np.ndarray, gap: np.ndarray, limit: float | np.ndarray) -> np.ndarray:
    """The spread of a condition that gives way once the data pull it further than ``limit``."""
    return spread * (1 + (gap / limit) ** 2)


def _noise(
    noise: np.ndarray, kind: np.ndarray, trust: np.ndarray, squares: np.ndarray, freedom: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The scale of each kind of error beyond its ``known`` variance, by one step of expectation-maximisation."""
    share = (noise[kind] ** 2 / (noise[kind] ** 2 + known)) ** 2
    found = np.bincount(kind, _TRUNCATION * trust * share * squares, len(noise))
    expected = np.bincount(kind, share * freedom * (noise[kind] ** 2 + known), len(noise))
    factor = np.sqrt((found + 3 * noise**2) / (expected + 3 * noise**2))
    # A source that seems to add nothing to the known errors has only been lucky in the paths that it took.
    usual = np.bincount(kind, trust * share**0.25 * np.sqrt(known), len(noise)) / (
        np.bincount(kind, trust * share**0.25, len(noise)) + 1
    )
    return np.maximum(noise * factor.clip(0.5, 2), _FINEST_NOISE + usual / 2)
