"""The propagation paths from users to a station, in the form that all tracers return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from semikhorn_dist.simulation.floor import Floor

MOST_PATHS = 48
NEAREST_M = 0.1
"""The least distance that counts for path loss: a user who is nearer to a station is heard no better."""


@dataclass(frozen=True)
class Paths:
    """The strongest paths of each link, strongest first. A slot without a path has the gain 0."""

    gain: np.ndarray
    """(user, path): the amplitude, which is 1 at 1 m in free space. The phase of the delay is not in it."""
    length_m: np.ndarray
    """(user, path): the length of each path."""
    direction: np.ndarray
    """(user, path, 3): the unit vector from the station to where the path comes from."""
    mirror: np.ndarray
    """(user, path, 2, 2): how the user's image, as the station sees it, moves over the floor when the user does."""

    @classmethod
    def strongest(cls, users: int, user: np.ndarray, *fields: np.ndarray) -> Self:
        """Keep each user's strongest paths from a flat list. ``user`` gives each path's user, ``fields`` its values."""
        order = np.lexsort((fields[1], -np.abs(fields[0]), user))
        rank = np.arange(len(order)) - np.searchsorted(user[order], user[order])
        kept, rank = order[rank < MOST_PATHS], rank[rank < MOST_PATHS]
        slots = [np.zeros((users, rank.max(initial=0) + 1, *field.shape[1:]), field.dtype) for field in fields]
        for slot, field in zip(slots, fields, strict=True):
            slot[user[kept], rank] = field[kept]
        return cls(*slots)

    def steering(self, offsets: np.ndarray, pattern: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(user, antenna, path): the factor at each of the (antenna, 3) ``offsets``, which are in radians.

        The factor applies on top of the antennas' ``pattern`` in the path's own direction.
        """
        return np.exp(1j * self.direction @ offsets.T).swapaxes(1, 2)


@dataclass(frozen=True)
class Clusters(Paths):
    """Paths, in no order, that each consist of rays of one length. A gain is the root of the rays' mean power."""

    ray_weight: np.ndarray
    """(user, path, ray): each ray's complex weight. The squared magnitudes of a path's weights sum to 1."""
    ray_direction: np.ndarray
    """(user, path, ray, 3): the unit vector from the station to where each ray comes from."""

    def steering(self, offsets: np.ndarray, pattern: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        weights = self.ray_weight * pattern(self.ray_direction) / pattern(self.direction)[..., None]
        # One antenna at a time, since a large array would not fit in memory with all rays.
        phases = (self.ray_direction @ offset for offset in offsets.astype(self.ray_direction.dtype))
        return np.stack([(weights * (np.cos(phase) + 1j * np.sin(phase))).sum(axis=2) for phase in phases], axis=1)


def mirror_of(first_leg: np.ndarray, last_leg: np.ndarray, bounces: np.ndarray | int) -> np.ndarray:
    """Return ``Paths.mirror`` from the azimuths of a path's legs, out from the station, and its wall bounces."""
    sign = (-1.0) ** bounces * np.ones(len(first_leg))
    turn = first_leg - sign * last_leg
    return np.moveaxis(np.array([[np.cos(turn), -sign * np.sin(turn)], [np.sin(turn), sign * np.cos(turn)]]), -1, 0)


class Tracer(Protocol):
    floor: Floor

    def paths(self, station: np.ndarray, users: np.ndarray, heights: np.ndarray) -> Paths:
        """Trace the paths from users (user, 2) to a station (3,). All heights count from the usual device's."""
