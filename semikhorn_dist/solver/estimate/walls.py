"""A floor plan as evidence: nobody stands in an obstacle or outside, and a track seldom crosses a wall.

Each position becomes points on a spiral, weighed by its own Gaussian. Those that are not on the ground get no weight,
and the forward-backward algorithm then weighs the others by the steps that lead to them and from them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.numerics.interpolation import geometric_median
from semikhorn_dist.numerics.kernels import inlined, kernel
from semikhorn_dist.solver.estimate.path_likelihood import spiral

_POINTS = spiral(25).T
"""In deviations. They reach out to three."""
_RADIUS = 2.15
"""The deviations within which a round Gaussian holds nine in ten."""
_THROUGH = 0.1
"""The odds of a step through a wall. The straight line between two samples may well cut a corner."""
ELSEWHERE = (
    "Most positions lie off the floor plan's ground, so the plan was not used to place them. Check that it has the "
    "origin and the unit of the anchors and poses."
)


@dataclass(frozen=True)
class Walls:
    text: str
    """A collection of the ground and its walls, in well-known text."""

    @cached_property
    def ground(self) -> shapely.Geometry:
        shapely.prepare(ground := shapely.get_geometry(shapely.from_wkt(self.text), 0))
        return ground

    @cached_property
    def segments(self) -> np.ndarray:
        """(wall, end, 2)."""
        return shapely.get_coordinates(shapely.get_geometry(shapely.from_wkt(self.text), 1)).reshape(-1, 2, 2)

    def confined(self, positions: np.ndarray, radii: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Of samples in the order of their tracks. ``leads`` says which of them lead on to the next."""
        widths = radii / _RADIUS
        points = positions[:, None] + widths[:, None, None] * _POINTS
        free = np.exp(-np.square(_POINTS).sum(axis=1) / 2) * np.ones((len(points), 1))
        weights = free * (1e-9 + shapely.contains_xy(self.ground, points[..., 0], points[..., 1]))
        weights = _around_walls(points, weights, leads, self.segments, _THROUGH)
        # The spiral is not quite even, so its middle under the Gaussian alone is taken off.
        after, before = (
            geometric_median(each / each.sum(axis=1, keepdims=True), points, widths[:, None] + 0 * free)[0]
            for each in (weights, free)
        )
        return self.nearest_ground(positions + after - before)

    def nearest_ground(self, positions: np.ndarray) -> np.ndarray:
        found, is_off = positions.copy(), ~shapely.contains_xy(self.ground, *positions.T)
        if is_off.any():
            # A little way in, so that the rounding of a table does not put it back.
            inner = self.ground.buffer(-1e-4 * np.sqrt(self.ground.area), join_style="mitre")
            found[is_off] = shapely.get_coordinates(shapely.shortest_line(inner, shapely.points(positions[is_off])))[
                ::2
            ]
        return found


def off_the_ground(job: Job, positions: np.ndarray, radii: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """(sample,): whether its radius does not reach the ground of its floor's plan."""
    found = np.zeros(len(radii), bool)
    for walls, rows in _by_floor(job, radii, floors):
        found[rows] = ~shapely.dwithin(walls.ground, shapely.points(positions[rows]), radii[rows])
    return found


def within_walls(
    job: Job, positions: np.ndarray, radii: np.ndarray, floors: np.ndarray, timeline: Timeline | None
) -> tuple[np.ndarray, np.ndarray]:
    """The positions under the job's floor plans, and radii that still reach where each was. Anchors stay."""
    moved = positions.copy()
    for walls, rows in _by_floor(job, radii, floors):
        leads = np.zeros(len(rows), bool)
        if timeline:
            rows = rows[timeline[rows].order]
            gaps, devices = np.diff(timeline.seconds[rows]), np.diff(timeline.tracks[rows])
            # After a longer gap than the usual one, a device may have gone round any wall.
            leads[:-1] = (devices == 0) & (
                gaps <= 2 * np.fmin.reduce(np.sort(np.abs(gaps))[len(gaps) // 2 :], initial=np.inf)
            )
        moved[rows] = walls.confined(positions[rows], radii[rows], leads)
    return moved, np.maximum(radii, np.linalg.norm(moved - positions, axis=1))


def _by_floor(job: Job, radii: np.ndarray, floors: np.ndarray) -> list[tuple[Walls, np.ndarray]]:
    rows = (np.flatnonzero((radii > 0) & (floors.clip(0) == number)) for number in range(len(job.floor_plans)))
    return [(Walls(text), own) for text, own in zip(job.floor_plans, rows, strict=True) if text and len(own)]


@inlined
def _side(a: np.ndarray, b: np.ndarray, point: np.ndarray) -> float:
    return (b[0] - a[0]) * (point[1] - a[1]) - (b[1] - a[1]) * (point[0] - a[0])


@kernel(error_model="numpy")
def _around_walls(
    points: np.ndarray, weights: np.ndarray, leads: np.ndarray, walls: np.ndarray, odds: float
) -> np.ndarray:
    count, size = weights.shape
    messages, steps = np.ones((2, count, size)), np.empty((size, size))
    for way in range(2):
        for n in range(1, count):
            here, last = (n, n - 1) if way == 0 else (count - 1 - n, count - n)
            if not leads[min(here, last)]:
                continue
            steps[:], both = 1, points[min(here, last) : max(here, last) + 1]
            left, right, low, high = both[..., 0].min(), both[..., 0].max(), both[..., 1].min(), both[..., 1].max()
            for wall in walls:
                if (
                    wall[:, 0].max() < left
                    or wall[:, 0].min() > right
                    or wall[:, 1].max() < low
                    or wall[:, 1].min() > high
                ):
                    continue
                for i in range(size):
                    for j in range(size):
                        a, b = points[here, i], points[last, j]
                        parts = _side(wall[0], wall[1], a) * _side(wall[0], wall[1], b) < 0
                        if parts and _side(a, b, wall[0]) * _side(a, b, wall[1]) < 0:
                            steps[i, j] = odds
            for i in range(size):
                messages[way, here, i] = (steps[i] * weights[last] * messages[way, last]).sum()
            messages[way, here] /= messages[way, here].max()
    return weights * messages[0] * messages[1]
