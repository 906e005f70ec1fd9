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
    mirror: np.ndarray
    """(user, path, 2, 2): how the user's image, as the station sees it, moves over the floor when the user does."""

    @classmethod
    def strongest(cls, users: int, user: np.ndarray, *fields: np.ndarray) -> Self:
        """Gather a list of paths, each of which belongs to a ``user``."""
        order = np.lexsort((fields[1], -np.abs(fields[0]), user))
        rank = np.arange(len(order)) - np.searchsorted(user[order], user[order])
        kept, rank = order[rank < MOST_PATHS], rank[rank < MOST_PATHS]
        slots = [np.zeros((users, rank.max(initial=0) + 1, *field.shape[1:]), field.dtype) for field in fields]
        for slot, field in zip(slots, fields, strict=True):
            slot[user[kept], rank] = field[kept]
        return cls(*slots)


def mirror_of(first_leg: np.ndarray, last_leg: np.ndarray, bounces: np.ndarray | int) -> np.ndarray:
    """From the azimuths of a path's legs, going out from the station, and its number of reflections off walls."""
    sign = (-1.0) ** bounces * np.ones(len(first_leg))
    turn = first_leg - sign * last_leg
    return np.moveaxis(np.array([[np.cos(turn), -sign * np.sin(turn)], [np.sin(turn), sign * np.cos(turn)]]), -1, 0)


class Tracer(Protocol):
    floor: Floor

    def paths(self, station: np.ndarray, users: np.ndarray, heights: np.ndarray) -> Paths:
        """From users (user, 2) to a station (3,). Its z and their ``heights`` count from the usual device's."""
