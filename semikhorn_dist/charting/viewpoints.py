"""Learn from located samples where a station stands, and where its mirror images in walls do.

A viewpoint is a pose (x, y, height, azimuth, spacing). From it, a sample at the offset d has the direction

    spacing · (dx cos azimuth + dy sin azimuth) / √(dx² + dy² + height²),

spacing being that of the antennas in half wavelengths. Poses are found by RANSAC: three paths fix one by
resection, robust Gauss-Newton refines it, and it is kept if it explains more paths than chance would.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy.spatial import KDTree

FEWEST_POINTS = 6
_MOST_VIEWPOINTS = 16
_GUESSES = 300
_REFINED = 16
_BATCHES = 3
_TYPICAL_HEIGHT = 0.1
_NOISES = 1e-4 * 2.0 ** np.arange(9)


@dataclass(frozen=True)
class Viewpoint:
    pose: np.ndarray
    noise: float
    """The scale of the error in the directions that it explains."""


@dataclass(frozen=True)
class _Paths:
    """Paths that no viewpoint explains yet. Arrays are (path, ...)."""

    points: np.ndarray
    directions: np.ndarray
    shares: np.ndarray
    clutter: np.ndarray
    """The density with which the station's paths come from that direction anyway."""

    def __getitem__(self, which: np.ndarray) -> "_Paths":
        return _Paths(*(values[which] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.points)


def predict(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    offsets = points - pose[:2]
    along = offsets @ [np.cos(pose[3]), np.sin(pose[3])]
    return pose[4] * along / np.sqrt(np.square(offsets).sum(axis=1) + pose[2] ** 2 + 1e-12)


def mismatch(directions: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Directions repeat with period 2."""
    difference = directions - predicted
    return np.abs(difference - 2 * np.rint(difference / 2))


def find_viewpoints(
    points: np.ndarray, directions: np.ndarray, shares: np.ndarray, earlier: list[Viewpoint], seed: int
) -> list[Viewpoint]:
    """The viewpoints of one station, from the (point, path) directions of points with known positions."""
    point, rank = np.nonzero(np.isfinite(directions))
    if (rank == 0).sum() < FEWEST_POINTS:
        return []
    rng = np.random.default_rng(seed)
    found = directions[point, rank].astype(np.float64)
    paths = _Paths(points[point], found, shares[point, rank], _density(found))
    if earlier:
        guesses = np.array([viewpoint.pose for viewpoint in earlier])
    else:
        # The station itself accounts for most of the strongest paths, all over the site.
        guesses = _guess(paths[rank == 0], rng, reach=0.5, spacing=1.0)
    viewpoints, paths = _accept(guesses, paths, [])
    for _ in range(_BATCHES):
        if not viewpoints or len(viewpoints) >= _MOST_VIEWPOINTS or len(paths) < 2 * FEWEST_POINTS:
            break
        count = len(viewpoints)
        viewpoints, paths = _accept(_guess(paths, rng, 0.02, viewpoints[0].pose[4]), paths, viewpoints)
        if len(viewpoints) == count:
            break
    return viewpoints


def _density(directions: np.ndarray, width: float = 0.05) -> np.ndarray:
    ordered = np.sort(directions)
    near = np.searchsorted(ordered, directions + width) - np.searchsorted(ordered, directions - width)
    return np.maximum(0.5, (near - 1) / (2 * width * len(directions)))


def _guess(paths: _Paths, rng: np.random.Generator, reach: float, spacing: float) -> np.ndarray:
    """Promising poses through triples of alike paths, drawn from the share ``reach`` around a first."""
    likeness = np.column_stack([paths.points, 2 * paths.directions, 0.03 * np.log(paths.shares)])
    first = rng.integers(len(paths), size=_GUESSES)
    pool = min(len(paths), max(12, int(reach * len(paths))))
    alike = KDTree(likeness).query(likeness[first], pool)[1]
    triples = np.column_stack(
        [first, np.take_along_axis(alike, rng.integers(1, pool, (_GUESSES, 2)), axis=1)]
    )
    # A linear array cannot tell front from back, so either sign of the angle may be right.
    angles = np.arccos((paths.directions[triples] / spacing).clip(-1, 1)) * rng.choice([-1, 1], (_GUESSES, 1))
    poses = _resect(paths.points[triples] @ [1, 1j], angles, spacing)
    support = _support(poses, paths.points, paths.directions, paths.clutter)
    # Each guess stands for its own corner of the paths, so that one strong viewpoint does not fill the list.
    chosen, taken = [], np.zeros(len(paths), bool)
    for guess in np.argsort(-support, kind="stable")[: 8 * _REFINED]:
        if len(chosen) < _REFINED and (not taken[triples[guess]].all() or reach > 0.1):
            chosen.append(guess)
            taken |= mismatch(paths.directions, predict(poses[guess], paths.points)) < 0.005
    poses[:, 2] = _TYPICAL_HEIGHT
    return poses[chosen]


def _resect(points: np.ndarray, angles: np.ndarray, spacing: float) -> np.ndarray:
    """The level poses that see (guess, 3) complex points at these angles from the array's axis."""
    # With the turn c = exp(-j azimuth) and the place s, Im((point - s) c exp(-j angle)) = 0 is linear in c, sc.
    back = np.exp(-1j * angles)
    turned = points * back
    solution = np.linalg.svd(np.stack([turned.imag, turned.real, -back.imag, -back.real], axis=-1))[2][:, -1]
    turn, moved = solution[:, :2] @ [1, 1j] + 1e-9, solution[:, 2:] @ [1, 1j]
    place = moved / turn
    ahead = ((points - place[:, None]) * back * turn[:, None]).real.sum(axis=1) > 0
    azimuth = -np.angle(np.where(ahead, turn, -turn))
    return np.column_stack(
        [place.real, place.imag, np.zeros(len(place)), azimuth, np.full(len(place), spacing)]
    )


def _accept(guesses: np.ndarray, paths: _Paths, known: list[Viewpoint]) -> tuple[list[Viewpoint], _Paths]:
    """Refine the guesses, then take the best in turn, each with the paths that it explains."""
    known = list(known)
    poses = _refine(guesses, paths.points, paths.directions, paths.clutter, not known)
    while len(poses) and len(known) < _MOST_VIEWPOINTS and len(paths) >= FEWEST_POINTS:
        noises = _NOISES[_NOISES <= max(0.002, 2 * known[0].noise)] if known else _NOISES
        merit, noise = _merits(poses, paths.points, paths.directions, paths.clutter, noises)
        best = merit.argmax()
        if merit[best] <= 0:
            break
        known.append(Viewpoint(poses[best], float(noise[best])))
        paths = paths[
            mismatch(paths.directions, predict(poses[best], paths.points)) > max(0.005, 5 * noise[best])
        ]
        poses = poses[(merit > 0) & (np.arange(len(poses)) != best)]
    return known, paths


@numba.njit(inline="always")
def _residual(pose: np.ndarray, cos: float, sin: float, x: float, y: float, direction: float) -> float:
    dx, dy = x - pose[0], y - pose[1]
    difference = direction - pose[4] * (dx * cos + dy * sin) / np.sqrt(
        dx * dx + dy * dy + pose[2] ** 2 + 1e-12
    )
    return difference - 2 * np.rint(difference / 2)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _support(
    poses: np.ndarray, points: np.ndarray, directions: np.ndarray, clutter: np.ndarray
) -> np.ndarray:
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
def _merits(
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
def _refine(
    guesses: np.ndarray, points: np.ndarray, directions: np.ndarray, clutter: np.ndarray, free_spacing: bool
) -> np.ndarray:
    poses = guesses.copy()
    for g in numba.prange(len(poses)):
        _refine_one(poses[g], points, directions, clutter, free_spacing)
    return poses


@numba.njit(cache=True, fastmath=True, error_model="numpy")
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
        system[2, 2] += 1 / _TYPICAL_HEIGHT**2
        system[2, 5] += (_TYPICAL_HEIGHT - pose[2]) / _TYPICAL_HEIGHT**2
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
