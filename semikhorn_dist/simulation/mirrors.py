"""Paths among upright walls, by the method of images. Points in the plane are complex numbers x + jy."""

from collections.abc import Iterator

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.simulation.floor import Floor
from semikhorn_dist.simulation.paths import NEAREST_M, Paths, mirror_of
from semikhorn_dist.simulation.realism import NOTHING_DB, Flaws
from semikhorn_dist.simulation.site import Site

_MOST_IMAGES = 1_000_000
_PAIRS_AT_ONCE = 2**18
_TOUCH_M = 1e-6


class Mirrors:
    """Traces paths among walls of unlimited height. Each crossing and each reflection costs a fixed loss."""

    def __init__(self, site: Site) -> None:
        self.floor, self._site = Floor.drawn(site), site
        for number, mount in enumerate(site.stations):
            self.floor.check(mount, number, site.outer_walls)
        self._floor_loss_db = Flaws.of(site).floor_loss_db
        self._levels = _levels(site) if self._floor_loss_db < NOTHING_DB else []
        self._starts, ends = (self.floor.walls @ [1, 1j]).T
        self._lengths = np.abs(ends - self._starts)
        self._ways = (ends - self._starts) / self._lengths
        if (walls := len(ends)) ** site.reflections > _MOST_IMAGES:
            most = int(np.log(_MOST_IMAGES) / np.log(walls))
            raise InputError(f"reflections is {site.reflections}, but {walls} walls allow at most {most}.")

    def paths(self, station: np.ndarray, users: np.ndarray, heights: np.ndarray) -> Paths:
        mast, points = complex(*station[:2]), users @ [1, 1j]
        found = [self._follow(images, walls, points) for images, walls in self._images(mast, len(users))]
        user, kept, seen_at, mirror = map(np.concatenate, zip(*found, strict=True))
        # Each path in the plane also has copies that bounce off the floor and off the ceiling.
        rises = np.concatenate([heights[user], *(2 * level - heights[user] for level in self._levels)]) - station[2]
        kept = np.concatenate([kept, *[-kept * 10 ** (-self._floor_loss_db / 20)] * len(self._levels)])
        user, seen_at, mirror = (np.concatenate([each] * (1 + len(self._levels))) for each in (user, seen_at, mirror))
        offset = np.column_stack([seen_at.real, seen_at.imag, rises])
        length = np.linalg.norm(offset, axis=1).clip(_TOUCH_M)
        gain = kept / length.clip(NEAREST_M)
        return Paths.strongest(len(users), user, gain, length, offset / length[:, None], mirror)

    def _images(self, mast: complex, users: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of chains: the station and its images (chain, order + 1), and their walls (chain, order)."""
        images, walls = np.array([[mast]]), np.empty((1, 0), int)
        step = max(1, _PAIRS_AT_ONCE // users)
        for order in range(self._site.reflections + 1):
            if order:
                local = self._local(images[:, -1:], slice(None))
                fresh = np.arange(len(self._starts)) != (walls[:, -1:] if order > 1 else -1)
                chain, wall = np.nonzero(fresh & (np.abs(local.imag) > _TOUCH_M))
                mirrored = self._starts[wall] + self._ways[wall] * local[chain, wall].conj()
                images, walls = np.column_stack([images[chain], mirrored]), np.column_stack([walls[chain], wall])
            for start in range(0, len(images), step):
                yield images[start : start + step], walls[start : start + step]

    def _follow(self, images: np.ndarray, walls: np.ndarray, users: np.ndarray) -> tuple[np.ndarray, ...]:
        """Trace the chains to the users, and keep the paths that exist.

        Return each one's user, its amplitude after the walls, the offset of the user's image from the station, and its
        mirror matrix.
        """
        chain, user = np.indices((len(images), len(users))).reshape(2, -1)
        turns, order = users[user][None], walls.shape[1]
        for bounce in reversed(range(order)):
            image = images[chain, bounce + 1]
            hits, share = self._crossing(turns[-1], image, walls[chain, bounce])
            turns = np.vstack([turns, turns[-1] + share * (image - turns[-1])])[:, hits]
            chain, user = chain[hits], user[hits]
        turns = np.vstack([turns, images[chain, 0]])
        crossed = sum(
            (self._crossing(turns[:-1], turns[1:], wall)[0].sum(axis=0) for wall in range(len(self._starts))),
            np.zeros(len(user)),
        )
        loss_db = crossed * self._site.wall_loss_db + order * self._site.reflection_loss_db
        first_leg, last_leg = np.angle([turns[-2] - turns[-1], turns[0] - images[chain, -1]])
        seen_at = np.abs(turns[0] - images[chain, -1]) * np.exp(1j * first_leg)
        return user, (-1) ** order * 10 ** (-loss_db / 20), seen_at, mirror_of(first_leg, last_leg, order)

    def _local(self, points: np.ndarray, walls: np.ndarray | slice | int) -> np.ndarray:
        """Return points in a wall's frame: the distance along it from its start, plus j times the distance from it."""
        return (points - self._starts[walls]) * self._ways[walls].conj()

    def _crossing(
        self, origins: np.ndarray, ends: np.ndarray, walls: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each segment passes through its wall, and at which share of its length. To touch is not to pass."""
        near, far = self._local(origins, walls), self._local(ends, walls)
        sides = (near.imag * far.imag < 0) & (np.minimum(np.abs(near.imag), np.abs(far.imag)) > _TOUCH_M)
        share = near.imag / np.where(sides, near.imag - far.imag, 1)
        along = (near + share * (far - near)).real
        return sides & (along >= 0) & (along < self._lengths[walls]), share


def _levels(site: Site) -> list[float]:
    """Return the z of the floor and of any ceiling, relative to the users' devices."""
    highest = site.user_height_m + max(0, *(mount.z for mount in site.stations))
    if site.ceiling_m is not None and site.ceiling_m <= highest:
        raise InputError(f"ceiling_m is {site.ceiling_m:g}, but the stations and users reach {highest:g} m.")
    ceiling = site.ceiling_m or (highest + 1 if site.outer_walls else None)
    return [level - site.user_height_m for level in (0, ceiling) if level is not None]
