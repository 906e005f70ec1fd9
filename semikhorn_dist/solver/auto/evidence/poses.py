"""Compiled kernels that score and refine poses against paths. ``virtual_anchors.py`` defines a pose.

A path has a point (x, y), a direction, and the density of clutter in that direction.
"""

import numba
import numpy as np

TYPICAL_HEIGHT = 0.1
"""In units of the anchors' spread."""


@numba.njit(inline="always")
def _residual(pose: np.ndarray, cos: float, sin: float, x: float, y: float, direction: float) -> float:
    dx, dy = x - pose[0], y - pose[1]
    difference = direction - pose[4] * (dx * cos + dy * sin) / np.sqrt(dx * dx + dy * dy + pose[2] ** 2 + 1e-12)
    return difference - 2 * np.rint(difference / 2)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def support_of(poses: np.ndarray, points: np.ndarray, directions: np.ndarray, clutter: np.ndarray) -> np.ndarray:
    """How many more paths lie close to each pose's prediction than a little further from it."""
    support = np.zeros(len(poses))
    for g in range(len(poses)):
        pose, total = poses[g], 0.0
        cos, sin = np.cos(pose[3]), np.sin(pose[3])
        for i in range(len(points)):
            square = _residual(pose, cos, sin, points[i, 0], points[i, 1], directions[i]) ** 2
            total += (max(0.0, 1 - square / 0.01**2) - max(0.0, 1 - square / 0.05**2) / 5) / (2 + clutter[i])
        support[g] = total
    return support


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def merits_of(
    poses: np.ndarray, points: np.ndarray, directions: np.ndarray, clutter: np.ndarray, noises: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pose's log-likelihood ratio against clutter, less the price of its parameters, at its best noise."""
    merits, best = np.full(len(poses), -1e30), np.zeros(len(poses))
    squares, rivals, ratios = np.empty(len(points)), np.empty(len(points)), np.empty(len(points))
    for g in range(len(poses)):
        cos, sin, near = np.cos(poses[g, 3]), np.sin(poses[g, 3]), 0
        for i in range(len(points)):
            square = _residual(poses[g], cos, sin, points[i, 0], points[i, 1], directions[i]) ** 2
            if square < (20 * noises[-1]) ** 2:
                squares[near], rivals[near] = square, clutter[i]
                near += 1
        for noise in noises:
            for i in range(near):
                tail = 1 / (1 + squares[i] / (2 * noise * noise))
                ratios[i] = 0.354 * tail * np.sqrt(tail) / (noise * rivals[i])
            share = 0.5 * near / len(points) + 1e-9
            for _ in range(4):
                explained = 0.0
                for i in range(near):
                    explained += share * ratios[i] / (1 - share + share * ratios[i])
                share = min(0.999, explained / len(points) + 1e-9)
            merit = (len(points) - near) * np.log(1 - share) - 4.5 * np.log(2 / noise)
            for i in range(near):
                merit += np.log(1 - share + share * ratios[i])
            if merit > merits[g]:
                merits[g], best[g] = merit, noise
    return merits, best


@numba.njit(parallel=True, cache=True, error_model="numpy")
def refine_poses(
    guesses: np.ndarray, points: np.ndarray, directions: np.ndarray, clutter: np.ndarray, free_spacing: bool
) -> np.ndarray:
    poses = guesses.copy()
    for g in numba.prange(len(poses)):
        _refine_one(poses[g], points, directions, clutter, free_spacing)
    return poses


@numba.njit(cache=True, error_model="numpy")
def _refine_one(
    pose: np.ndarray, points: np.ndarray, directions: np.ndarray, clutter: np.ndarray, free_spacing: bool
) -> None:
    """Reweighted Gauss-Newton, with a tolerance that narrows to the spread of the paths that fit."""
    system, slope, tolerance = np.empty((5, 6)), np.empty(6), 0.03 if free_spacing else 0.01
    for _ in range(16):
        system[:] = 0
        cos, sin, mass, spread = np.cos(pose[3]), np.sin(pose[3]), 1e-12, 0.0
        for i in range(len(points)):
            residual = _residual(pose, cos, sin, points[i, 0], points[i, 1], directions[i])
            if abs(residual) > 4 * tolerance:
                continue
            dx, dy = points[i, 0] - pose[0], points[i, 1] - pose[1]
            inverse = 1 / np.sqrt(dx * dx + dy * dy + pose[2] ** 2 + 1e-12)
            cosine, gain = (dx * cos + dy * sin) * inverse, pose[4] * inverse
            slope[0], slope[1] = (cosine * dx * inverse - cos) * gain, (cosine * dy * inverse - sin) * gain
            slope[2], slope[3] = -cosine * pose[2] * inverse * gain, (dy * cos - dx * sin) * gain
            slope[4], slope[5] = cosine, residual
            weight = 1 / (1 + (residual / tolerance) ** 2) ** 2
            mass, spread = mass + weight, spread + weight * abs(residual)
            for row in range(5):
                for column in range(6):
                    system[row, column] += weight * slope[row] * slope[column] / tolerance**2
        # Weak priors: a modest height, half-wavelength spacing, and no leap that the paths do not ask for.
        for row in range(4):
            system[row, row] += 1
        system[2, 2] += 1 / TYPICAL_HEIGHT**2
        system[2, 5] += (TYPICAL_HEIGHT - pose[2]) / TYPICAL_HEIGHT**2
        system[4, 4] += 100 if free_spacing else 1e18
        system[4, 5] += 100 * (1 - pose[4])
        _eliminate(system)
        for row in range(5):
            pose[row] += system[row, 5] / system[row, row]
        tolerance = max(3e-4, 0.7 * tolerance, min(tolerance, 2.5 * spread / mass))


@numba.njit(inline="always")
def _eliminate(system: np.ndarray) -> None:
    """Gauss-Jordan on a positive definite system whose last column is the right-hand side."""
    for pivot in range(len(system)):
        for row in range(len(system)):
            if row != pivot:
                factor = system[row, pivot] / system[pivot, pivot]
                for column in range(system.shape[1]):
                    system[row, column] -= factor * system[pivot, column]
