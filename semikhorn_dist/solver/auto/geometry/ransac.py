"""Compiled kernels that score and refine guessed sources against the paths that nothing explains yet."""

import numba
import numpy as np

from semikhorn_dist.numerics.small import cholesky, substitute
from semikhorn_dist.solver.auto.geometry.sources import Records, observe_one, slopes_one, wrap_one

SIGHTING = np.dtype(
    [
        (name, "f8")
        for name in (
            "x",
            "y",
            "doubt",
            "share",
            "direction",
            "length",
            "direction_variance",
            "length_variance",
            "clutter",
        )
    ]
)
"""A path from a known point. Its length is without the clock, and ``clutter`` is the density of such paths anyway."""
_STEPS = 14


@numba.njit(inline="always", error_model="numpy")
def _errors(source: Records, path: Records, scale: float) -> tuple[float, float, float, float]:
    """The errors in direction and length and their precisions, at ``scale`` times the source's noise."""
    direction, turn_x, turn_y, length, _, _ = observe_one(source, path.x, path.y)
    turned = late = turn_precision = late_precision = 0.0
    if not np.isnan(path.direction):
        variance = (scale * source.direction_noise) ** 2 + path.doubt**2 * (turn_x**2 + turn_y**2)
        turned, turn_precision = wrap_one(path.direction - direction), 1 / (variance + path.direction_variance)
    if not np.isnan(path.length):
        variance = (scale * source.length_noise) ** 2 + path.doubt**2
        late, late_precision = path.length - length, 1 / (variance + path.length_variance)
    return turned, late, turn_precision, late_precision


@numba.njit(cache=True, error_model="numpy")
def misfits(source: np.ndarray, paths: np.ndarray, scale: float) -> np.ndarray:
    """Each path's squared error under the one ``source``, in units of its variance."""
    found = np.empty(len(paths))
    for i in range(len(paths)):
        turned, late, turn_precision, late_precision = _errors(source[0], paths[i], scale)
        found[i] = turned**2 * turn_precision + late**2 * late_precision
    return found


@numba.njit(parallel=True, cache=True, error_model="numpy")
def merits(sources: np.ndarray, paths: np.ndarray, scale: float) -> np.ndarray:
    """Each source's log-likelihood ratio against clutter, if it explains the share of the paths that suits it."""
    found = np.empty(len(sources))
    for g in numba.prange(len(sources)):
        ratios, near = np.empty(len(paths)), 0
        for i in range(len(paths)):
            turned, late, turn_precision, late_precision = _errors(sources[g], paths[i], scale)
            square = turned**2 * turn_precision + late**2 * late_precision
            if square < 100:
                tail = 1 / (1 + square / 2)
                if turn_precision > 0 and late_precision > 0:
                    density = 0.159 * np.sqrt(turn_precision * late_precision) * tail**2
                else:
                    density = 0.354 * np.sqrt((turn_precision + late_precision) * tail) * tail
                ratios[near] = density / paths[i].clutter
                near += 1
        share = 0.5 * near / len(paths) + 1e-9
        for _ in range(4):
            explained = 0.0
            for i in range(near):
                explained += share * ratios[i] / (1 - share + share * ratios[i])
            share = min(0.999, explained / len(paths) + 1e-9)
        merit = (len(paths) - near) * np.log(1 - share)
        for i in range(near):
            merit += np.log(1 - share + share * ratios[i])
        found[g] = merit
    return found


@numba.njit(parallel=True, cache=True, error_model="numpy")
def refine(sources: np.ndarray, paths: np.ndarray, scale: float, stiffness: np.ndarray) -> None:
    """Reweighted Gauss-Newton in place, with a tolerance that narrows from ``scale`` to the spread of what fits.

    ``stiffness`` (source, field) holds each field of the pose near its guess, and its last column the spacing.
    """
    for g in numba.prange(len(sources)):
        _refine_one(sources[g], paths, scale, stiffness[g])


@numba.njit(cache=True, error_model="numpy")
def _refine_one(source: Records, paths: np.ndarray, scale: float, stiffness: np.ndarray) -> None:
    normal, factor, gradient, moved = np.empty((7, 7)), np.empty((7, 7)), np.empty(7), np.zeros(7)
    spacing = np.hypot(source.axis_x, source.axis_y)
    for _ in range(_STEPS):
        mass, spread = 1e-12, 0.0
        for a in range(7):
            gradient[a] = -stiffness[a] * moved[a] * (a == 2 or a > 4)
            for b in range(7):
                normal[a, b] = stiffness[a] * (a == b)
        for path in paths:
            turned, late, turn_precision, late_precision = _errors(source, path, scale)
            square = turned**2 * turn_precision + late**2 * late_precision
            if square > 16:
                continue
            weight = 1 / (1 + square) ** 2
            mass, spread = mass + weight, spread + weight * np.sqrt(square)
            turn, along = slopes_one(source, path.x, path.y)
            for a in range(7):
                by_turn, by_length = weight * turn_precision * turn[a], weight * late_precision * along[a]
                gradient[a] += by_turn * turned + by_length * late
                for b in range(a + 1):
                    normal[a, b] += by_turn * turn[b] + by_length * along[b]
        size = np.hypot(source.axis_x, source.axis_y) + 1e-12
        unit = (source.axis_x / size, source.axis_y / size)
        for a in range(2):
            gradient[3 + a] += stiffness[7] * unit[a] * (spacing - size)
            for b in range(2):
                normal[3 + a, 3 + b] += stiffness[7] * unit[a] * unit[b]
        cholesky(normal, 1e-9, factor)
        substitute(factor, gradient)
        for a in range(7):
            moved[a] += gradient[a]
        source.x, source.y, source.height = source.x + gradient[0], source.y + gradient[1], source.height + gradient[2]
        source.axis_x, source.axis_y = source.axis_x + gradient[3], source.axis_y + gradient[4]
        source.shift, source.delay = source.shift + gradient[5], source.delay + gradient[6]
        scale = max(1.0, scale * min(1.0, max(0.7, 2.2 * spread / mass)))
