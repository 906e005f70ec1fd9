"""Where and when a site's samples are taken."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from semikhorn_dist.simulation.floor import Floor, scatter
from semikhorn_dist.simulation.site import Site

_PACE = (0.8, 1.2)
_GRAZE_M = 1e-4


@dataclass(frozen=True)
class Users:
    positions: np.ndarray
    """(sample, 2)."""
    timestamps: np.ndarray | None = None
    tracks: np.ndarray | None = None

    @classmethod
    def of(cls, site: Site, floor: Floor, rng: np.random.Generator) -> Self:
        if not site.tracks:
            return cls(scatter(floor.ground, site.users, rng))
        rooms = [_Room(part) for part in shapely.get_parts(floor.ground)]
        counts = np.bincount(np.arange(site.users) % site.tracks)
        times = [site.interval_s * np.arange(count) for count in counts]
        walks = []
        for start, seconds, own in zip(
            scatter(floor.ground, site.tracks, rng), times, rng.spawn(site.tracks), strict=True
        ):
            room = next(room for room in rooms if shapely.contains_xy(room.ground, *start))
            walks.append(room.walk(start, seconds, site.speed_m_s, own))
        return cls(np.concatenate(walks), np.concatenate(times), np.repeat(np.arange(site.tracks), counts))


class _Room:
    """A connected piece of the ground. The shortest way between two points bends only at its corners."""

    def __init__(self, ground: shapely.Polygon) -> None:
        self.ground, self._open = ground, ground.buffer(_GRAZE_M, join_style="mitre")
        shapely.prepare([self.ground, self._open])
        self._corners = np.unique(shapely.get_coordinates(ground), axis=0)
        self._between_corners = self._sight(self._corners, self._corners)

    def walk(self, start: np.ndarray, seconds: np.ndarray, speed: float, rng: np.random.Generator) -> np.ndarray:
        """The positions at these times of someone who goes from one random place to the next, at a varying pace."""
        turns, times = [start], [0.0]
        while times[-1] <= seconds[-1]:
            pace = speed * rng.uniform(*_PACE)
            for turn in self._route(turns[-1], scatter(self.ground, 1, rng)[0]):
                times.append(times[-1] + float(np.linalg.norm(turn - turns[-1])) / pace)
                turns.append(turn)
        return np.column_stack([np.interp(seconds, times, along) for along in np.transpose(turns)])

    def _route(self, start: np.ndarray, goal: np.ndarray) -> list[np.ndarray]:
        """The turns after the start, ending with the goal."""
        points = np.vstack([start, goal, self._corners])
        lengths = np.pad(self._between_corners, (2, 0))
        lengths[:2] = self._sight(points[:2], points)
        onwards = dijkstra(lengths, directed=False, indices=1, return_predecessors=True)[1]
        way = [onwards[0]]
        while way[-1] != 1:
            way.append(onwards[way[-1]])
        return list(points[way])

    def _sight(self, origins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The distances (origin, end), or 0 where something is in the way."""
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(origins[:, None], ends), axis=2))
        return cdist(origins, ends) * shapely.covers(self._open, lines)
