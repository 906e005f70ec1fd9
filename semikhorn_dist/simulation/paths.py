"""The ways by which users reach a station, whoever traces them."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from semikhorn_dist.simulation.floor import Floor

MOST_PATHS = 48


@dataclass(frozen=True)
class Paths:
    """The strongest paths of each link, strongest first. A slot without a path has the gain 0."""

    gain: np.ndarray
    """(user, path): the amplitude, which is 1 at 1 m in free space. The phase of the delay is not in it."""
    length_m: np.ndarray
    """(user, path)."""
    direction: np.ndarray
    """(user, path, 3): the unit vector from the station to where the path comes from."""

    @classmethod
    def strongest(
        cls, users: int, user: np.ndarray, gain: np.ndarray, length_m: np.ndarray, direction: np.ndarray
    ) -> Self:
        """Gather a list of paths, each of which belongs to a ``user``."""
        order = np.lexsort((length_m, -np.abs(gain), user))
        rank = np.arange(len(order)) - np.searchsorted(user[order], user[order])
        kept, rank = order[rank < MOST_PATHS], rank[rank < MOST_PATHS]
        shape = (users, rank.max(initial=0) + 1)
        paths = cls(np.zeros(shape, complex), np.zeros(shape), np.zeros((*shape, 3)))
        for slots, values in zip(vars(paths).values(), (gain, length_m, direction), strict=True):
            slots[user[kept], rank] = values[kept]
        return paths


class Tracer(Protocol):
    floor: Floor

    def paths(self, station: np.ndarray, users: np.ndarray) -> Paths:
        """From users (user, 2) to a station (3,), whose z is its height above them."""
