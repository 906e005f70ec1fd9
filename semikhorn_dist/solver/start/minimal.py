"""RANSAC's minimal solvers: a source from three directions by resection, or from two lengths by crossing circles."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.solver.model.sources import AZIMUTH, DELAY, HEIGHT, SHIFT, SPACING, SourceKind, Sources, X, Y, wrap
from semikhorn_dist.solver.start.ransac import Sightings


def resected(triples: Sightings, like: Sources, chances: np.ndarray) -> Sources:
    """Return the sources that see the (guess, 3) points in their measured directions, ignoring heights.

    All fields but the place and the azimuth are copied from ``like``.
    """
    cosines = _unwrapped(triples, like) / (like.poses[:, [SPACING]] + 1e-12)
    # A linear array cannot tell front from back, so either sign of the angle may be right.
    back = np.exp(-1j * np.arccos(cosines.clip(-1, 1)) * np.where(chances < 0.5, -1, 1)[:, None])
    # With the turn c = exp(-j azimuth) and the place s, Im((point - s) c exp(-j angle)) = 0 is linear in c and sc.
    turned = triples.points * back
    solution = np.linalg.svd(np.stack([turned.imag, turned.real, -back.imag, -back.real], axis=-1))[2][:, -1]
    turn, moved = solution[:, :2] @ [1, 1j] + 1e-9, solution[:, 2:] @ [1, 1j]
    place = moved / turn
    ahead = ((triples.points - place[:, None]) * back * turn[:, None]).real.sum(axis=1) > 0
    return _at(like, place).with_field(AZIMUTH, -np.angle(np.where(ahead, turn, -turn)))


def crossed(pairs: Sightings, like: Sources, side: int, detours: float | np.ndarray = 0.0) -> Sources:
    """Return the sources whose distances to each guess's first two points match the paths' lengths.

    ``side`` picks one of the circles' two crossings. The share ``detours`` of the shorter length counts as a delay.
    """
    points, lengths = pairs.points[:, :2], pairs.lengths[:, :2] - like.poses[:, [DELAY]]
    extra = detours * lengths.min(axis=1)
    squares = (np.square(lengths - extra[:, None]) - like.poses[:, [HEIGHT]] ** 2).clip(0)
    base = points[:, 1] - points[:, 0] + 1e-9
    along = (squares[:, 0] - squares[:, 1] + np.abs(base) ** 2) / (2 * np.abs(base))
    place = points[:, 0] + base / np.abs(base) * (along + 1j * side * np.sqrt((squares[:, 0] - along**2).clip(0)))
    return _at(like, place).with_field(DELAY, like.poses[:, DELAY] + extra)


def aimed(sources: Sources, pairs: Sightings) -> Sources:
    """Turn each source so that it sees its two points in their measured directions."""
    offsets = pairs.points[:, :2] - (sources.poses[:, [X]] + 1j * sources.poses[:, [Y]])
    level = np.abs(offsets) / np.hypot(np.abs(offsets), sources.poses[:, [HEIGHT]]) * sources.poses[:, [SPACING]]
    angles = np.arccos((_unwrapped(pairs, sources)[:, :2] / (level + 1e-9)).clip(-1, 1))
    # Of the two ways that the array can face, the right one is the same for both points.
    left, right = (np.exp(1j * (np.angle(offsets) + sign * angles)).mean(axis=1) for sign in (-1, 1))
    return sources.with_field(AZIMUTH, np.nan_to_num(np.angle(np.where(np.abs(left) > np.abs(right), left, right))))


def as_edges(sources: Sources, pairs: Sightings) -> Sources:
    """Turn the sources into edges, each with the direction of its first path."""
    poses = sources.with_field(SPACING, 0).with_field(SHIFT, np.nan_to_num(pairs.directions[:, 0])).poses
    return replace(sources, kinds=np.full(len(sources), SourceKind.EDGE), poses=poses)


def _unwrapped(paths: Sightings, like: Sources) -> np.ndarray:
    """Return the paths' directions less the shift. Where a wide spacing gives an alias, half of the guesses take it."""
    directions = wrap(paths.directions - like.poses[:, [SHIFT]])
    aliases = directions - 2 * np.sign(directions)
    is_alias = (np.abs(aliases) < like.poses[:, [SPACING]]) & (paths.lots.sum(axis=1, keepdims=True) % 2 == 1)
    return np.where(is_alias, aliases, directions)


def _at(like: Sources, places: np.ndarray) -> Sources:
    return like.with_field(X, places.real).with_field(Y, places.imag)
