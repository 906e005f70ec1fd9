"""A floor plan as evidence: nobody stands in an obstacle or outside.

A position that is off the ground becomes points on a spiral, weighed by its own Gaussian, and moves to the median of
those that are on the ground. The others stay. People walk close along walls and round corners, so a prior that is even
over the ground would push them too far into the open.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import shapely

from semikhorn_dist.jobs.job import Job
from semikhorn_dist.numerics.interpolation import geometric_median
from semikhorn_dist.solver.estimate.path_likelihood import spiral

_POINTS = spiral(25).T
"""The spiral's points, in standard deviations. They reach out to three."""
_RADIUS = 2.15
"""The radius that holds 90 % of an isotropic Gaussian, in standard deviations."""
ELSEWHERE = (
    "Most positions lie off the floor plan's ground, so the plan was not used to place them. Check that it has the "
    "origin and the unit of the anchors and poses."
)


@dataclass(frozen=True)
class Walls:
    text: str
    """The free ground within the walls, as well-known text (WKT)."""

    @cached_property
    def ground(self) -> shapely.Geometry:
        shapely.prepare(ground := shapely.from_wkt(self.text))
        return ground

    def confined(self, positions: np.ndarray, radii: np.ndarray) -> np.ndarray:
        found = positions.copy()
        if (is_off := self._is_off(positions)).any():
            widths = radii[is_off, None] / _RADIUS * np.ones(len(_POINTS))
            points = positions[is_off, None] + widths[..., None] * _POINTS
            weights = np.exp(-np.square(_POINTS).sum(axis=1) / 2) * (1e-9 + ~self._is_off(points))
            found[is_off] = geometric_median(weights / weights.sum(axis=1, keepdims=True), points, widths)[0]
        if (is_off := self._is_off(found)).any():
            # Move a little way inside, so that rounding in an output table does not put the position off the ground
            # again.
            inner = self.ground.buffer(-1e-4 * np.sqrt(self.ground.area), join_style="mitre")
            found[is_off] = shapely.get_coordinates(shapely.shortest_line(inner, shapely.points(found[is_off])))[::2]
        return found

    def _is_off(self, points: np.ndarray) -> np.ndarray:
        return ~shapely.contains_xy(self.ground, points[..., 0], points[..., 1])


def off_the_ground(job: Job, positions: np.ndarray, radii: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Return the (sample,) mask of the samples whose radius does not reach the free ground of their floor's plan."""
    found = np.zeros(len(radii), bool)
    for walls, rows in _by_floor(job, radii, floors):
        found[rows] = ~shapely.dwithin(walls.ground, shapely.points(positions[rows]), radii[rows])
    return found


def within_walls(
    job: Job, positions: np.ndarray, radii: np.ndarray, floors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move the positions onto the floor plans' free ground, and widen each radius to at least the move.

    Anchors stay.
    """
    moved = positions.copy()
    for walls, rows in _by_floor(job, radii, floors):
        moved[rows] = walls.confined(positions[rows], radii[rows])
    return moved, np.maximum(radii, np.linalg.norm(moved - positions, axis=1))


_walls = lru_cache(maxsize=64)(Walls)
"""Cached :class:`Walls`, so that a plan is parsed once, however many batches it confines."""


def _by_floor(job: Job, radii: np.ndarray, floors: np.ndarray) -> list[tuple[Walls, np.ndarray]]:
    is_placed = np.isfinite(radii) & (radii > 0)
    rows = (np.flatnonzero(is_placed & (floors.clip(0) == number)) for number in range(len(job.floor_plans)))
    return [(_walls(text), own) for text, own in zip(job.floor_plans, rows, strict=True) if text and len(own)]
