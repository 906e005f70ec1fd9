"""Where and when a site's samples are taken."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from semikhorn_dist.simulation.floor import Floor, scatter
from semikhorn_dist.simulation.realism import Flaws
from semikhorn_dist.simulation.site import Site

_PACE = (0.8, 1.2)
_GRAZE_M = 1e-4
_PAUSE_S = 5.0
"""The mean duration of a walker's pause."""
_CURVE_M, _WAVES = 3.0, 8
"""The distance that a walker covers while swaying to one side, and the number of cosines in that sway."""


@dataclass(frozen=True)
class Users:
    positions: np.ndarray
    """(sample, 2): the x and y of each sample, in metres."""
    timestamps: np.ndarray | None = None
    tracks: np.ndarray | None = None

    @classmethod
    def of(cls, site: Site, floor: Floor, rng: np.random.Generator) -> Self:
        if not site.tracks:
            return cls(scatter(floor.ground, site.users, rng))
        flaws = Flaws.of(site)
        rooms = [_Room(part) for part in shapely.get_parts(floor.ground)]
        counts = np.bincount(np.arange(site.users) % site.tracks)
        times = [site.interval_s * np.arange(count) for count in counts]
        walks = []
        for start, seconds, own in zip(
            scatter(floor.ground, site.tracks, rng), times, rng.spawn(site.tracks), strict=True
        ):
            room = next(room for room in rooms if shapely.contains_xy(room.ground, *start))
            manner = own.spawn(1)[0]
            walked = _without_pauses(seconds, flaws.paused_share, manner)
            walk = room.walk(start, walked, site.speed_m_s, own)
            walks.append(room.swayed(walk, site.speed_m_s * walked, flaws.sway_m, manner) if flaws.sway_m else walk)
        return cls(np.concatenate(walks), np.concatenate(times), np.repeat(np.arange(site.tracks), counts))

    def backs(self, rng: np.random.Generator) -> np.ndarray:
        """(sample,): the azimuth from each device to its user's body. A walker holds it in front."""
        if self.tracks is None:
            return rng.uniform(0, 2 * np.pi, len(self.positions))
        steps = np.diff(self.positions @ [1, 1j], prepend=0) * (np.diff(self.tracks, prepend=-1) == 0)
        # Whoever stands keeps facing the same way.
        return np.angle(-steps[np.maximum.accumulate(np.arange(len(steps)) * (steps != 0))])


def _without_pauses(seconds: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Return the time spent walking, less random pauses, up to each of these times."""
    if not share:
        return seconds
    spans = np.empty((0, 2))
    while spans.sum() <= seconds[-1]:
        spans = np.vstack([spans, rng.exponential([_PAUSE_S * (1 - share) / share, _PAUSE_S], (64, 2))])
    return np.interp(seconds, np.append(0, spans.cumsum()), np.append(0, (spans * [1, 0]).cumsum()))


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

    def swayed(self, walk: np.ndarray, gone: np.ndarray, sway_m: float, rng: np.random.Generator) -> np.ndarray:
        """Add a smooth random offset to a walk, as a function of the metres ``gone``. It shrinks near walls."""
        rates, phases = rng.normal(size=(_WAVES, 2)) / _CURVE_M, rng.uniform(0, 2 * np.pi, (_WAVES, 2))
        offsets = sway_m * np.sqrt(2 / _WAVES) * np.cos(gone[:, None, None] * rates + phases).sum(axis=1)
        room = shapely.distance(self.ground.boundary, shapely.points(walk))[:, None]
        return walk + offsets * room / (np.hypot(room, np.linalg.norm(offsets, axis=1, keepdims=True)) + 1e-12)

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
