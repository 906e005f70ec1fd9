"""Learn from located samples where a station stands, and where its mirror images in walls do.

A anchor is a pose (x, y, height, azimuth, spacing). From it, a sample at the offset d has the direction

    spacing · (dx cos azimuth + dy sin azimuth) / √(dx² + dy² + height²),

spacing being that of the antennas in half wavelengths. Poses are found by RANSAC: three paths fix one by
resection, robust Gauss-Newton refines it, and it is kept if it explains more paths than chance would.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.solver.auto.evidence.poses import TYPICAL_HEIGHT, merits_of, refine_poses, support_of

FEWEST_POINTS = 6
_MOST_ANCHORS = 16
_GUESSES = 300
_REFINED = 16
_BATCHES = 3
_NOISES = 1e-4 * 2.0 ** np.arange(9)


@dataclass(frozen=True)
class VirtualAnchor:
    pose: np.ndarray
    noise: float
    """The scale of the error in the directions that it explains."""


@dataclass(frozen=True)
class _Paths:
    """Paths that no anchor explains yet. Arrays are (path, ...)."""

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


def find_virtual_anchors(
    points: np.ndarray, directions: np.ndarray, shares: np.ndarray, earlier: list[VirtualAnchor], seed: int
) -> list[VirtualAnchor]:
    """The virtual_anchors of one station, from the (point, path) directions of points with known positions."""
    point, rank = np.nonzero(np.isfinite(directions))
    if (rank == 0).sum() < FEWEST_POINTS:
        return []
    rng = np.random.default_rng(seed)
    found = directions[point, rank].astype(np.float64)
    paths = _Paths(points[point], found, shares[point, rank], _density(found))
    if earlier:
        guesses = np.array([anchor.pose for anchor in earlier])
    else:
        # The station itself accounts for most of the strongest paths, all over the site.
        guesses = _guess(paths[rank == 0], rng, reach=0.5, spacing=1.0)
    virtual_anchors, paths = _accept(guesses, paths, [])
    for _ in range(_BATCHES):
        if not virtual_anchors or len(virtual_anchors) >= _MOST_ANCHORS or len(paths) < 2 * FEWEST_POINTS:
            break
        count = len(virtual_anchors)
        virtual_anchors, paths = _accept(_guess(paths, rng, 0.02, virtual_anchors[0].pose[4]), paths, virtual_anchors)
        if len(virtual_anchors) == count:
            break
    return virtual_anchors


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
    triples = np.column_stack([first, np.take_along_axis(alike, rng.integers(1, pool, (_GUESSES, 2)), axis=1)])
    # A linear array cannot tell front from back, so either sign of the angle may be right.
    angles = np.arccos((paths.directions[triples] / spacing).clip(-1, 1)) * rng.choice([-1, 1], (_GUESSES, 1))
    poses = _resect(paths.points[triples] @ [1, 1j], angles, spacing)
    support = support_of(poses, paths.points, paths.directions, paths.clutter)
    # Each guess stands for its own corner of the paths, so that one strong anchor does not fill the list.
    chosen, taken = list[int](), np.zeros(len(paths), bool)
    for guess in np.argsort(-support, kind="stable")[: 8 * _REFINED]:
        if len(chosen) < _REFINED and (not taken[triples[guess]].all() or reach > 0.1):
            chosen.append(guess)
            taken |= mismatch(paths.directions, predict(poses[guess], paths.points)) < 0.005
    poses[:, 2] = TYPICAL_HEIGHT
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
    return np.column_stack([place.real, place.imag, np.zeros(len(place)), azimuth, np.full(len(place), spacing)])


def _accept(guesses: np.ndarray, paths: _Paths, known: list[VirtualAnchor]) -> tuple[list[VirtualAnchor], _Paths]:
    """Refine the guesses, then take the best in turn, each with the paths that it explains."""
    known = list(known)
    poses = refine_poses(guesses, paths.points, paths.directions, paths.clutter, not known)
    while len(poses) and len(known) < _MOST_ANCHORS and len(paths) >= FEWEST_POINTS:
        noises = _NOISES[max(0.002, 2 * known[0].noise) >= _NOISES] if known else _NOISES
        merit, noise = merits_of(poses, paths.points, paths.directions, paths.clutter, noises)
        best = merit.argmax()
        if merit[best] <= 0:
            break
        known.append(VirtualAnchor(poses[best], float(noise[best])))
        paths = paths[mismatch(paths.directions, predict(poses[best], paths.points)) > max(0.005, 5 * noise[best])]
        poses = poses[(merit > 0) & (np.arange(len(poses)) != best)]
    return known, paths
