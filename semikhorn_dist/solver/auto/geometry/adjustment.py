"""Refine sources, positions and clocks together, as bundle adjustment does cameras and points.

Moving sources and samples in turn would take hundreds of rounds to undo a bend of the whole chart. Here one
Gauss-Newton step eliminates each point's own unknowns, and solves for all sources at once.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from semikhorn_dist.solver.auto.geometry.priors import Ties, point_priors, source_priors, worth
from semikhorn_dist.solver.auto.geometry.scene import UNEXPLAINED, Points
from semikhorn_dist.solver.auto.geometry.sources import (
    POSE,
    Records,
    observe,
    slopes,
    wrap,
)

_DAMPING = np.array([1, 1, 30, 10, 10, 10, 1.0])
_TAIL, _TRUNCATION = 6.0, 2.2
"""The squared error from which a path counts for a quarter, and what makes up for the tails that this cuts off."""
_FINEST_NOISE = 5e-5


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
        weight = trust / variance * worth(ties)[point[path]]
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

    precision, gap = point_priors(positions, ties)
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

    prior, wanted = source_priors(sources, ties)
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
