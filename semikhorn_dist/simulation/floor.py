"""A site's floor plan: its walls, and the ground between them. Points are (..., 2) arrays, in metres."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from semikhorn_dist.errors import InputError
from semikhorn_dist.simulation.site import Mount, Outline, Site

_CLEARANCE_M = 0.25
_ON_THE_EDGE_M = 1e-6
_SMALLEST_M2 = 0.01


@dataclass(frozen=True)
class Floor:
    area: shapely.Polygon
    walls: np.ndarray
    """(wall, end, 2): the x and y of both ends of each wall. No two walls overlap."""
    solid: BaseGeometry
    """The union of the obstacles, where nobody stands."""

    @classmethod
    def drawn(cls, site: Site) -> Self:
        """The floor as the site file gives it, or an :class:`InputError` if there can be no such floor."""
        area = _polygon(site.area, "The area")
        obstacles = [_polygon(corners, f"Obstacle {number}") for number, corners in enumerate(site.obstacles)]
        lines = [shapely.LineString(points) for points in site.walls]
        for kind, shapes in (("Wall", lines), ("Obstacle", obstacles)):
            for number, shape in enumerate(shapes):
                if not shape.length:
                    raise InputError(f"{kind} {number} has no length: it starts and ends at {shape.coords[0]}.")
                if site.outer_walls and not shape.dwithin(area, _ON_THE_EDGE_M):
                    raise InputError(f"{kind} {number} lies outside the area. Move it, or set outer_walls = false.")
        solid = shapely.union_all(obstacles)
        lines += [part.boundary for part in shapely.get_parts(solid)] + [area.boundary] * site.outer_walls
        return cls(area, segments(lines), solid)

    @cached_property
    def typical_range_m(self) -> float:
        """Half the side of a square of this area: about the mean distance between two points in it."""
        return float(np.sqrt(self.area.area) / 2)

    @cached_property
    def ground(self) -> BaseGeometry:
        """Where users can be: a step away from every wall."""
        step = min(_CLEARANCE_M, self.typical_range_m / 25)
        walls = shapely.buffer(shapely.linestrings(self.walls), step, cap_style="square")
        ground = self.area.buffer(-step, join_style="mitre") - shapely.union_all([*walls, self.solid])
        if ground.area <= 1e-4 * self.area.envelope.area:
            raise InputError("There is no room for users: the area is too narrow, or walls and obstacles fill it.")
        shapely.prepare(ground)
        return ground

    def nearest_ground(self, points: np.ndarray) -> np.ndarray:
        return shapely.get_coordinates(shapely.shortest_line(self.ground, shapely.points(points)))[::2]

    def inwards_deg(self, x: float, y: float) -> float:
        """The direction from a point to the middle of the area."""
        middle = self.area.centroid
        return float(np.degrees(np.arctan2(middle.y - y, middle.x - x)))

    def facing_deg(self, mount: Mount) -> float:
        return self.inwards_deg(mount.x, mount.y) if mount.facing_deg is None else mount.facing_deg

    def check(self, mount: Mount, number: int, enclosed: bool) -> None:
        place, named = shapely.Point(mount.x, mount.y), f"Station {number} at ({mount.x:g}, {mount.y:g})"
        if enclosed and not place.dwithin(self.area, _ON_THE_EDGE_M):
            raise InputError(f"{named} is outside the area. Move it, or set outer_walls = false.")
        if self.solid.buffer(-_ON_THE_EDGE_M).contains(place):
            raise InputError(f"{named} is inside an obstacle. Move it.")


def segments(lines: list[BaseGeometry]) -> np.ndarray:
    """The straight pieces of these lines, as (wall, end, 2). What is drawn twice counts once."""
    merged = shapely.line_merge(shapely.union_all(lines))
    corners = [shapely.get_coordinates(line.simplify(_ON_THE_EDGE_M)) for line in shapely.get_parts(merged)]
    return np.concatenate([np.empty((0, 2, 2)), *(np.stack([c[:-1], c[1:]], axis=1) for c in corners)])


def scatter(ground: BaseGeometry, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points drawn uniformly. A larger count adds to those of a smaller one."""
    low, high = np.reshape(ground.bounds, (2, 2))
    found: list[np.ndarray] = []
    while sum(map(len, found)) < count:
        points = rng.uniform(low, high, (4096, 2))
        found.append(points[shapely.contains_xy(ground, points)])
    return np.concatenate(found)[:count]


def _polygon(corners: Outline, name: str) -> shapely.Polygon:
    polygon = shapely.Polygon(corners)
    if polygon.convex_hull.area < _SMALLEST_M2:
        raise InputError(f"{name} encloses under {_SMALLEST_M2} m². Give its corners in metres, and not on one line.")
    if not polygon.is_valid:
        raise InputError(f"{name} crosses itself ({shapely.is_valid_reason(polygon)}). List its corners in order.")
    return polygon
