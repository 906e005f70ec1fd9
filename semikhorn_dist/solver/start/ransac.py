"""RANSAC's two halves: drawing paths to guess sources from, and scoring and refining the guesses.

A guess is scored by its log-likelihood ratio against clutter, if it explains the share of the paths that suits it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numba
import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import PRIORS, RANSAC
from semikhorn_dist.numerics.kernels import inlined, kernel
from semikhorn_dist.numerics.least_squares import Quadratic, minimise
from semikhorn_dist.numerics.randomness import keyed_uniform
from semikhorn_dist.solver.model.keys import Keys
from semikhorn_dist.solver.model.noise import Residual, residual
from semikhorn_dist.solver.model.observations import DEVICE_HEIGHT, DIRECTION, LENGTH, ODDS, SHARE, Path, path_at
from semikhorn_dist.solver.model.sources import (
    HEIGHT,
    POSE,
    SPACING,
    Source,
    Sources,
    View,
    observe,
    pose_gradients,
    source_at,
    wrap,
)

_X, _Y, _VARIANCE, _CLUTTER = range(len(Path._fields), len(Path._fields) + 4)
_FAR = 100.0
"""A squared error, in variances, beyond which a path adds nothing to a guess."""
_SLOTS = 16
"""More than a link has paths."""


@dataclass(frozen=True)
class Sightings:
    """Paths from key samples to one station. Their lengths are without the clock."""

    table: np.ndarray
    """(path, field): those of a :class:`Path`, the key's x, y and variance, and the density of such paths anyway."""
    lots: np.ndarray
    """(path,): the whole number from which its random draws are made, so that other paths do not affect them."""

    @classmethod
    def of(
        cls,
        keys: Keys,
        lots: np.ndarray,
        station: int,
        clocks: np.ndarray,
        wanted: np.ndarray,
    ) -> Self:
        """The paths of the (key, slot) mask ``wanted``. ``lots`` and ``clocks`` are (key,)."""
        key, slot = np.nonzero(wanted)
        table = np.column_stack([keys.paths.values[key, station, slot], keys.positions[key], keys.widths[key] ** 2])
        table[:, LENGTH] -= clocks[key]
        clutter = _density(table[:, DIRECTION], RANSAC.clutter_width) * _density(table[:, LENGTH], RANSAC.clutter_width)
        clutter /= table[:, ODDS]
        own = lots[key] * _SLOTS + slot
        measured = np.flatnonzero(np.isfinite(table[:, : LENGTH + 1]).any(axis=1))
        order = measured[np.argsort(keyed_uniform(own[measured]))]
        return cls(np.column_stack([table, clutter])[order], own[order])

    def __len__(self) -> int:
        return len(self.lots)

    def __getitem__(self, which: np.ndarray | slice) -> "Sightings":
        return Sightings(self.table[which], self.lots[which])

    @property
    def points(self) -> np.ndarray:
        """As complex numbers."""
        return self.table[..., _X] + 1j * self.table[..., _Y]

    @property
    def directions(self) -> np.ndarray:
        return self.table[..., DIRECTION]

    @property
    def lengths(self) -> np.ndarray:
        return self.table[..., LENGTH]

    def triples(self, count: int, pool: float, salt: int) -> tuple["Sightings", np.ndarray]:
        """(guess, 3) paths: a first, and two from the share ``pool`` that is most like it. And (guess, 4) chances."""
        copies = np.arange(-(-2 * count // len(self)))
        lots = (self.lots[:, None] << 10) + copies
        drawn = np.argsort(keyed_uniform(lots.ravel(), salt))[:count]
        first, lots = drawn // len(copies), lots.ravel()[drawn, None]
        columns = np.column_stack([self.table[:, [_X, _Y, DIRECTION, LENGTH]], np.log(self.table[:, SHARE])])
        likeness = np.nan_to_num(columns * (1, 1, *RANSAC.likeness), nan=-9.0)
        size, (distinct, place) = (
            max(2 * RANSAC.fewest_paths, int(pool * len(self))),
            np.unique(first, return_inverse=True),
        )
        alike = KDTree(likeness).query(likeness[distinct], min(len(self), size))[1][place, 1:]
        partners = np.argsort(keyed_uniform(lots ^ (self.lots[alike] << 22), salt), axis=1)[:, :2]
        paths = np.column_stack([first, np.take_along_axis(alike, partners, axis=1)])
        return self[paths], keyed_uniform(4 * lots + np.arange(4), salt + 1)


def _density(values: np.ndarray, width: float) -> np.ndarray:
    """Of the known values around each, by a triangular kernel; 1 for an unknown value."""
    known = np.sort(values[np.isfinite(values)])
    sums = np.append(0, known.cumsum())

    def ramp(at: np.ndarray) -> np.ndarray:
        below = np.searchsorted(known, at)
        return below * at - sums[below]

    near = (ramp(values + width) - 2 * ramp(values) + ramp(values - width)) / width**2
    return np.where(np.isnan(values), 1, near / max(1, len(known)) + RANSAC.least_clutter)


def loosened(sources: Sources, factor: float | np.ndarray) -> Sources:
    return replace(sources, noise=sources.noise * np.reshape(factor, (-1, 1)))


def scores(guesses: Sources, paths: Sightings) -> np.ndarray:
    return evaluate(guesses.table, paths.table, np.empty((len(guesses), 0, 0)))


def misfits(guesses: Sources, paths: Sightings) -> np.ndarray:
    """(guess, path): the squared errors, in variances."""
    return _misfits(guesses.table, paths.table)


def refined(guesses: Sources, paths: Sightings, free: np.ndarray, loosest: float) -> tuple[Sources, np.ndarray]:
    """The guesses and their scores, after graduated non-convexity from ``loosest`` times their noise down to it.

    Each keeps the noise at which it scored best. ``free`` (guess, field) says which
    fields of the pose may move.
    """
    precisions = np.zeros(len(POSE))
    precisions[[HEIGHT, SPACING]] = PRIORS.height**-2, (PRIORS.limit * PRIORS.spacing) ** -2

    def linearise(factor: float, poses: np.ndarray, which: np.ndarray) -> Quadratic:
        moved = loosened(replace(guesses[which], poses=poses), factor)
        equations = np.zeros((len(poses), len(POSE) + 1, len(POSE)))
        values, normal, gradient = evaluate(moved.table, paths.table, equations), equations[:, :-1], equations[:, -1]
        gaps, moves = guesses.poses[which] - poses, free[which]
        normal = normal * moves[:, None] * moves[..., None] + np.eye(len(POSE)) * (1 + precisions + 1e-9 * normal)
        step = np.linalg.solve(normal, ((gradient + precisions * gaps) * moves)[..., None])[..., 0]
        return Quadratic(np.square(gaps) @ precisions / 2 - values, step)

    poses, best, factors, found = (
        guesses.poses,
        guesses.poses.copy(),
        np.ones(len(guesses)),
        np.full(len(guesses), -np.inf),
    )
    for factor in 2.0 ** np.arange(np.ceil(np.log2(loosest)), -1, -1):
        level = minimise(partial(linearise, factor), poses, RANSAC.steps, RANSAC.tolerance)
        poses, better = level.values, -level.cost > found
        best[better], factors[better], found[better] = poses[better], factor, -level.cost[better]
    return loosened(replace(guesses, poses=best), factors), found


@inlined
def _against(source: Source[float], paths: np.ndarray, row: int) -> tuple[View[float], Residual]:
    view, variance = observe(source, paths[row, _X], paths[row, _Y], paths[row, DEVICE_HEIGHT]), paths[row, _VARIANCE]
    blur = variance * (view.direction_x**2 + view.direction_y**2)
    return view, residual(source, path_at(paths, row), view, 0.0, blur, variance)


@inlined
def _is_far(source: Source[float], paths: np.ndarray, row: int) -> bool:
    """By the length or, without one, the direction. It spares most paths the whole noise model."""
    path, variance = path_at(paths, row), paths[row, _VARIANCE]
    view = observe(source, paths[row, _X], paths[row, _Y], paths[row, DEVICE_HEIGHT])
    if np.isnan(path.length):
        variance = (
            source.direction_noise**2 + path.direction_variance + variance * (view.direction_x**2 + view.direction_y**2)
        )
        return wrap(path.direction - view.direction) ** 2 > _FAR * variance
    late, noise = path.length - view.length, source.length_noise**2 + path.length_variance
    return late * late > _FAR * (noise * (source.lateness**2 if late > 0 else 1) + variance)


@kernel(error_model="numpy")
def _misfits(sources: np.ndarray, paths: np.ndarray) -> np.ndarray:
    found = np.full((len(sources), len(paths)), _FAR)
    for g in range(len(sources)):
        source = source_at(sources, g)
        for row in range(len(paths)):
            if not _is_far(source, paths, row):
                found[g, row] = _against(source, paths, row)[1].misfit
    return found


@kernel(parallel=True, error_model="numpy")
def evaluate(sources: np.ndarray, paths: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Each guess's score. Unless empty, ``normal`` gets the Gauss-Newton matrix, and the gradient below it."""
    values = np.empty(len(sources))
    for g in numba.prange(len(sources)):
        values[g] = _evaluate_one(source_at(sources, g), paths, normal[g])
    return values


@kernel(error_model="numpy")
def _evaluate_one(source: Source[float], paths: np.ndarray, normal: np.ndarray) -> float:
    count, close, near = len(paths), 0, 0
    rows, ratios = np.empty(count, np.int64), np.empty(count)
    for row in range(count):
        rows[close] = row
        close += not _is_far(source, paths, row)
    for n in range(close):
        found = _against(source, paths, rows[n])[1]
        rows[near], ratios[near] = rows[n], found.density / paths[rows[n], _CLUTTER]
        near += found.misfit < _FAR
    share = _best_share(ratios[:near], count)
    value, product = (count - near) * np.log1p(-share), 1.0
    for n in range(near):
        total = 1 - share + share * ratios[n]
        product, weight = product * total, share * ratios[n] / total
        if n % 16 == 15 or n + 1 == near:
            value, product = value + np.log(product), 1.0
        if len(normal) and weight > 1e-3:
            view, found = _against(source, paths, rows[n])
            of_direction, of_length = pose_gradients(source, view, paths[rows[n], DEVICE_HEIGHT])
            for a in range(len(POSE)):
                turn = weight * found.direction_precision * of_direction[a]
                along = weight * found.length_precision * of_length[a]
                normal[len(POSE), a] += turn * found.direction + along * found.length
                for b in range(len(POSE)):
                    normal[a, b] += turn * of_direction[b] + along * of_length[b]
    return value


@kernel(error_model="numpy", fastmath={"reassoc"})
def _best_share(ratios: np.ndarray, count: int) -> float:
    """Of ``count`` paths, of which the others have a ratio of 0, by expectation-maximisation."""
    share = len(ratios) / (2 * count)
    for _ in range(4):
        explained = 0.0
        for n in range(len(ratios)):
            explained += share * ratios[n] / (1 - share + share * ratios[n])
        share = explained / (count + 1)
    return share
