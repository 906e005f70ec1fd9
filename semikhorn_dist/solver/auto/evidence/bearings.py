"""Sharpen a belief with the directions of a sample's paths, as seen from learned virtual_anchors.

Each anchor that is in sight adds a narrow ridge to the likelihood. Where two ridges cross, the sample
is fixed to a small part of a beam. A path that fits no ridge costs nothing, so blocked links do no harm.
"""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.numerics.grid import cover, node_at, nodes
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.evidence.virtual_anchors import VirtualAnchor, mismatch, predict

_CELLS = 64
_WITNESSES = 6
_CHANCE_SIGHT = 0.02
_CLUTTER = (2.0, 4.0)
"""The density of unexplained directions among the strongest paths, and among the others."""
_NOISE_MARGIN = 1.5
_SEARCH_POINTS = 16
_STEPS = 8


@dataclass(frozen=True)
class Bearings:
    views: np.ndarray
    """(anchor, 7): station, x, y, height, the axis scaled by the spacing (2), noise. Ordered by station."""
    grid: np.ndarray
    sight: np.ndarray
    """(node, anchor, 2): the chance that it accounts there for the strongest path, and for another."""

    @classmethod
    def of(cls, virtual_anchors: list[list[VirtualAnchor]], points: np.ndarray, directions: np.ndarray) -> Self:
        """Map where each station's virtual_anchors are in sight, from (point, station, path) directions."""
        views, seen = [], []
        for station, found in enumerate(virtual_anchors):
            for anchor in found:
                x, y, height, azimuth, spacing = anchor.pose
                axis = spacing * np.cos(azimuth), spacing * np.sin(azimuth)
                views.append([station, x, y, height, *axis, _NOISE_MARGIN * anchor.noise])
                off = mismatch(directions[:, station], predict(anchor.pose, points)[:, None])
                fits = off < max(0.004, 5 * anchor.noise)
                seen.append(np.column_stack([fits[:, 0], fits[:, 1:].any(axis=1) & ~fits[:, 0]]))
        grid = cover(points, _CELLS)
        distances, witnesses = KDTree(points).query(nodes(grid, _CELLS), _WITNESSES)
        weights = 1 / (distances + distances.mean(axis=1, keepdims=True) + 1e-9) ** 2
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        sight = weights[:, None] @ np.hstack(seen).astype(np.float32)[witnesses]
        return cls(np.array(views), grid, sight.reshape(len(weights), -1, 2) + np.float32(_CHANCE_SIGHT))

    def update(self, prior: Belief, measurements: dict[str, np.ndarray]) -> Belief:
        places = node_at(self.grid, _CELLS, prior.points)
        # No direction is 9: the kernels cannot test for NaN under fast maths.
        marked = np.nan_to_num(measurements["directions"].astype(np.float64), nan=9.0)
        found = _update(prior.points, prior.widths, places, self.views, self.sight, marked)
        return prior.updated(found[..., :2], found[..., 2], found[..., 3])


@numba.njit(parallel=True, cache=True, error_model="numpy")
def _update(
    points: np.ndarray,
    widths: np.ndarray,
    places: np.ndarray,
    views: np.ndarray,
    sight: np.ndarray,
    directions: np.ndarray,
) -> np.ndarray:
    """For each component: the x and y of its best fit, the log evidence and the width."""
    found = np.empty((*widths.shape, 4))
    for i in numba.prange(len(points)):
        ridges = np.empty((len(views) * directions.shape[2], 9))
        for k in range(widths.shape[1]):
            x, y = points[i, k]
            count, missed = _ridges(x, y, widths[i, k], views, sight[places[i, k]], directions[i], ridges)
            _climb(x, y, widths[i, k], ridges[:count], found[i, k])
            found[i, k, 2] -= missed
    return found


@numba.njit(cache=True, error_model="numpy")
def _ridges(
    x: float,
    y: float,
    width: float,
    views: np.ndarray,
    sight: np.ndarray,
    directions: np.ndarray,
    ridges: np.ndarray,
) -> tuple[int, float]:
    """List the pairs of a path and a anchor that could fit near (x, y), grouped by path.

    A row holds the path's number, its direction, its strength, and the view from its x on. Also returns
    how many virtual_anchors should be in sight there.
    """
    count, expected = 0, 0.0
    for v in range(len(views)):
        station = int(views[v, 0])
        if directions[station, 0] > 2:
            continue
        expected += sight[v, 0] + sight[v, 1]
        predicted, gx, gy = _direction(views[v, 1:], x, y)
        reach = 4 * width * np.sqrt(gx * gx + gy * gy) + 8 * views[v, 6]
        for path in range(directions.shape[1]):
            off = directions[station, path] - predicted
            if directions[station, path] < 2 and abs(off - 2 * np.rint(off / 2)) < reach:
                number, place, kind = station * directions.shape[1] + path, count, min(path, 1)
                while place > 0 and ridges[place - 1, 0] > number:
                    for column in range(9):
                        ridges[place, column] = ridges[place - 1, column]
                    place -= 1
                ridges[place, 0], ridges[place, 1] = number, directions[station, path]
                ridges[place, 2] = 0.354 * sight[v, kind] / _CLUTTER[kind]
                for column in range(6):
                    ridges[place, 3 + column] = views[v, 1 + column]
                count += 1
    return count, expected


@numba.njit(inline="always")
def _direction(view: np.ndarray, x: float, y: float) -> tuple[float, float, float]:
    """The direction of (x, y) from a view (x, y, height, axis), and its gradient."""
    dx, dy = x - view[0], y - view[1]
    inverse = 1 / np.sqrt(dx * dx + dy * dy + view[2] ** 2 + 1e-12)
    direction = (dx * view[3] + dy * view[4]) * inverse
    return (
        direction,
        (view[3] - direction * dx * inverse) * inverse,
        (view[4] - direction * dy * inverse) * inverse,
    )


@numba.njit(cache=True, error_model="numpy")
def _climb(x0: float, y0: float, width: float, ridges: np.ndarray, found: np.ndarray) -> None:
    """Search a spiral on the blurred likelihood, then climb from its best point as the blur shrinks."""
    precision, best, x, y = 1 / width**2, -1e30, x0, y0
    for k in range(_SEARCH_POINTS):
        radius = 0.6 * width * np.sqrt(k)
        sx, sy = x0 + radius * np.cos(2.4 * k), y0 + radius * np.sin(2.4 * k)
        value = _likelihood(sx, sy, 0.4 * width, ridges)[0] - precision * radius**2 / 2
        if value > best:
            best, x, y = value, sx, sy
    for step in range(_STEPS):
        blur = width * 0.4 ** (step + 1) if step < _STEPS - 2 else 0.0
        value, xx, xy, yy, gx, gy = _likelihood(x, y, blur, ridges)
        xx, yy, gx, gy = xx + precision, yy + precision, gx + precision * (x0 - x), gy + precision * (y0 - y)
        determinant = max(xx * yy - xy * xy, precision**2)
        x, y = x + (yy * gx - xy * gy) / determinant, y + (xx * gy - xy * gx) / determinant
    # Laplace's approximation of the integral over the component.
    evidence = value - precision * ((x - x0) ** 2 + (y - y0) ** 2) / 2 - np.log(determinant / precision**2) / 2
    found[0], found[1], found[2], found[3] = x, y, evidence, np.sqrt((xx + yy) / determinant / 2)


@numba.njit(inline="always")
def _likelihood(x: float, y: float, blur: float, ridges: np.ndarray) -> tuple[float, ...]:
    """The log-likelihood ratio against clutter, its Gauss-Newton matrix (xx, xy, yy) and its gradient."""
    value, product, xx, xy, yy, gx, gy = 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    ratio, pxx, pxy, pyy, px, py = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for r in range(len(ridges)):
        predicted, dx, dy = _direction(ridges[r, 3:], x, y)
        off = ridges[r, 1] - predicted
        off -= 2 * np.rint(off / 2)
        variance = ridges[r, 8] ** 2 + blur * blur * (dx * dx + dy * dy)
        # Student's t with two degrees of freedom.
        inverse = 1 / (variance + off * off / 2)
        density = ridges[r, 2] * variance * inverse * np.sqrt(inverse)
        pull = 1.5 * density * inverse
        ratio, px, py = ratio + density, px + pull * dx * off, py + pull * dy * off
        pxx, pxy, pyy = pxx + pull * dx * dx, pxy + pull * dx * dy, pyy + pull * dy * dy
        if r + 1 == len(ridges) or ridges[r + 1, 0] != ridges[r, 0]:
            share, product = 1 / ratio, product * ratio
            xx, xy, yy, gx, gy = (
                xx + pxx * share,
                xy + pxy * share,
                yy + pyy * share,
                gx + px * share,
                gy + py * share,
            )
            ratio, pxx, pxy, pyy, px, py = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
            if product > 1e200:
                value, product = value + np.log(product), 1.0
    return value + np.log(product), xx, xy, yy, gx, gy
