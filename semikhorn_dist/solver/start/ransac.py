"""RANSAC's two halves: drawing paths to guess sources from, and scoring and refining the guesses.

A guess is scored by its log-likelihood ratio against clutter, if it explains the share of the paths that suits it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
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
)

_X, _Y, _VARIANCE, _CLUTTER = range(len(Path._fields), len(Path._fields) + 4)
_SLOTS = 16
"""A bound on the paths of a link, so that key and slot combine into a unique number."""


@dataclass(frozen=True)
class Sightings:
    """Paths from key samples to one station, with the clock offset subtracted from their lengths."""

    table: np.ndarray
    """The (path, field) table: the fields of :class:`Path`, the key's x, y and variance, and the clutter's density."""
    lots: np.ndarray
    """The (path,) integer that seeds each path's random draws, so that other paths do not affect them."""

    @classmethod
    def of(
        cls,
        keys: Keys,
        lots: np.ndarray,
        station: int,
        clocks: np.ndarray,
        wanted: np.ndarray,
    ) -> Self:
        """Collect the station's paths in the (key, slot) mask ``wanted``. ``lots`` and ``clocks`` are (key,)."""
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

    @cached_property
    def columns(self) -> np.ndarray:
        """The table in column-major order, which lets kernels take several paths at a time."""
        return np.asfortranarray(self.table)

    @property
    def points(self) -> np.ndarray:
        """The keys' positions, as complex numbers."""
        return self.table[..., _X] + 1j * self.table[..., _Y]

    @property
    def directions(self) -> np.ndarray:
        return self.table[..., DIRECTION]

    @property
    def lengths(self) -> np.ndarray:
        return self.table[..., LENGTH]

    def triples(self, count: int, pool: float, salt: int) -> tuple["Sightings", np.ndarray]:
        """Draw (guess, 3) paths, and (guess, 4) uniform random numbers.

        Each triple has a first path, and two from the share ``pool`` of the paths that are most like it.
        """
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
    """Return the triangular kernel density estimate at each value, and 1 where the value is NaN."""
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
    return evaluate(guesses.table, paths.columns, np.empty((len(guesses), 0, 0)))


def misfits(guesses: Sources, paths: Sightings) -> np.ndarray:
    """Return the (guess, path) squared errors over their variances."""
    return _misfits(guesses.table, paths.columns)


def refined(guesses: Sources, paths: Sightings, free: np.ndarray, loosest: float) -> tuple[Sources, np.ndarray]:
    """Refine the guesses by graduated non-convexity, from ``loosest`` times their noise down to it.

    Returns them, each with the noise at which it scored best, and their scores. The (guess, field) mask ``free`` says
    which fields of the pose may move.
    """
    precisions = np.zeros(len(POSE))
    precisions[[HEIGHT, SPACING]] = PRIORS.height**-2, (PRIORS.limit * PRIORS.spacing) ** -2

    def linearise(factor: float, poses: np.ndarray, which: np.ndarray) -> Quadratic:
        moved = loosened(replace(guesses[which], poses=poses), factor)
        equations = np.zeros((len(poses), len(POSE) + 1, len(POSE)))
        values, normal, gradient = evaluate(moved.table, paths.columns, equations), equations[:, :-1], equations[:, -1]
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


@kernel(error_model="numpy")
def _misfits(sources: np.ndarray, paths: np.ndarray) -> np.ndarray:
    found = np.empty((len(sources), len(paths)))
    for g in range(len(sources)):
        source, own = source_at(sources, g), found[g]
        for row in range(len(paths)):
            own[row] = _against(source, paths, row)[1].misfit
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
    ratios = np.empty(len(paths))
    for row in range(len(paths)):
        ratios[row] = _against(source, paths, row)[1].density / paths[row, _CLUTTER]
    share, value, product = _best_share(ratios), 0.0, 1.0
    for row in range(len(paths)):
        total = 1 - share + share * ratios[row]
        product *= total
        if not 1e-200 < product < 1e200:
            value, product = value + np.log(product), 1.0
        if len(normal) and share * ratios[row] > 1e-2 * total:
            (view, found), weight = _against(source, paths, row), share * ratios[row] / total
            of_direction, of_length = pose_gradients(source, view, paths[row, DEVICE_HEIGHT])
            for a in range(len(POSE)):
                turn = weight * found.direction_precision * of_direction[a]
                along = weight * found.length_precision * of_length[a]
                normal[len(POSE), a] += turn * found.direction + along * found.length
                for b in range(len(POSE)):
                    normal[a, b] += turn * of_direction[b] + along * of_length[b]
    return value + np.log(product)


@kernel(error_model="numpy", fastmath={"reassoc"})
def _best_share(ratios: np.ndarray) -> float:
    """Estimate the share of the paths that a source explains, by expectation-maximisation on likelihood ratios."""
    share = 0.5
    for _ in range(5):
        explained = 0.0
        for n in range(len(ratios)):
            explained += share * ratios[n] / (1 - share + share * ratios[n])
        share = explained / (len(ratios) + 1)
    return share
