"""Paths from a scenario of 3GPP TR 38.901: step 11 of clause 7.5, up to the antennas.

A link is its line of sight, if it has one, and up to 25 clusters of 20 rays. At an antenna p and the frequency f,

    h = Σ over clusters of √power · exp(-2πi (f - carrier) τ) · Σ over rays of exp(i phase + i k·p) / √20

where τ is the time of flight along a straight line, plus the excess delay without a line of sight, plus the cluster's
own delay. The line of sight has the carrier's phase over its length.
"""

import numpy as np

from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.simulation.drops import Drop, drop, mean_power, require_sionna
from semikhorn_dist.simulation.floor import Floor
from semikhorn_dist.simulation.paths import NEAREST_M, Clusters, Paths, mirror_of
from semikhorn_dist.simulation.site import Site
from semikhorn_dist.simulation.suitability import setting_of

_SAME_PLACE_M = 0.01
"""Samples in one square of this side share a draw. Closer places would make Sionna's correlations singular."""
_PART_OF_RAY = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
_PART_DELAYS = np.array([0, 1.28, 2.56])
"""Table 7.5-5: the two strongest clusters each arrive in three parts, with these delays in cluster delay spreads."""


class Stochastic:
    """A tracer without walls. ``paths`` gives the mean power at any place, and ``clusters`` a random draw."""

    def __init__(self, site: Site, name: str) -> None:
        self.floor = Floor.drawn(site)
        self.setting = setting_of(site, name)
        for number, mount in enumerate(site.stations):
            self.floor.check(mount, number, site.outer_walls)
        require_sionna()
        self._user_height_m = site.user_height_m
        self._wavenumber = 2 * np.pi * self.setting.carrier_hz / LIGHT_M_PER_S

    def paths(self, station: np.ndarray, users: np.ndarray, heights: np.ndarray) -> Paths:
        """Return one straight path with each link's mean power, for the Cramér-Rao bound and the drawings."""
        offsets = np.column_stack([users, heights]) - station
        power = mean_power(self.setting, *self._from_the_floor(station, offsets))
        length, direction = _straight(offsets)
        mirror = np.tile(np.eye(2), (len(users), 1, 1, 1))
        return Paths(self._amplitude(power)[:, None], length[:, None], direction[:, None], mirror)

    def clusters(self, station: np.ndarray, users: np.ndarray, heights: np.ndarray, rows: slice, seed: int) -> Clusters:
        """Draw the clusters of some ``rows``. ``users`` must be all of the site's, since their draws are correlated."""
        offsets = np.column_stack([users, heights]) - station
        squares = np.round(offsets[:, :2] / _SAME_PLACE_M)
        _, firsts, place = np.unique(squares, axis=0, return_index=True, return_inverse=True)
        places = np.column_stack([_SAME_PLACE_M * squares[firsts], offsets[firsts, 2]])
        whole = drop(self.setting, *self._from_the_floor(station, places), seed)
        links = Drop(**{name: values[place.ravel()[rows]] for name, values in vars(whole).items()})
        return self._with_sight(links, offsets[rows])

    def _with_sight(self, links: Drop, offsets: np.ndarray) -> Clusters:
        """Turn a drop's links into clusters of rays. The line of sight comes first, as a cluster of one ray."""
        distance, towards = _straight(offsets)
        cluster, has_ray, late_s = _in_parts(links)
        at = np.arange(len(offsets))[:, None], cluster
        rays = has_ray.sum(axis=2, keepdims=True)
        azimuth, zenith = links.azimuths[at], links.zeniths[at]
        directions = np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)
        middle = _straight((has_ray[..., None, :].astype(np.float32) @ directions)[..., 0, :])[1]
        length = distance[:, None] + LIGHT_M_PER_S * (links.delays_s[at] + late_s)
        # The rays' phases hold the carrier's already, so that of the cluster's length is undone.
        gain = self._amplitude(links.powers[at]) * np.sqrt(rays[..., 0] / len(_PART_OF_RAY))
        gain = gain * np.exp(1j * self._wavenumber * length)
        weights = has_ray * np.exp(1j * links.phases[at]) / np.sqrt(rays, dtype=np.float32)
        leaving = links.user_azimuths[at].ravel()
        mirror = mirror_of(np.arctan2(middle[..., 1], middle[..., 0]).ravel(), leaving + np.pi, 0)

        def after(sight: np.ndarray, others: np.ndarray) -> np.ndarray:
            return np.concatenate([np.broadcast_to(sight, others[:, 0].shape)[:, None], others], axis=1)

        return Clusters(
            gain=after(self._amplitude(links.sight_power), gain),
            length_m=after(distance, length),
            direction=after(towards, middle),
            mirror=after(np.eye(2), mirror.reshape(*cluster.shape, 2, 2)),
            ray_weight=after(np.arange(len(_PART_OF_RAY)) == 0, weights),
            ray_direction=after(towards[:, None].astype(np.float32), directions),
        )

    def _from_the_floor(self, station: np.ndarray, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """The height of the station, and the places at these offsets from it as Sionna is given them."""
        height = float(station[2] + self._user_height_m)
        # The path loss has no value at the antenna itself.
        is_near = np.linalg.norm(offsets, axis=1, keepdims=True) < NEAREST_M
        return height, np.where(is_near & [False, False, True], NEAREST_M, offsets) + np.array([0, 0, height])

    def _amplitude(self, power: np.ndarray) -> np.ndarray:
        """Convert a share of the sent power to a path's amplitude, which is 1 at 1 m in free space."""
        return 2 * self._wavenumber * np.sqrt(power)


def _in_parts(links: Drop) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A path for each cluster, and two more for each of the two strongest.

    Returns each one's cluster (link, path), which of its rays it has (link, path, ray), and its delay (link, path).
    """
    count, clusters = links.powers.shape
    cluster = np.hstack([np.tile(np.arange(clusters), (count, 1)), links.strongest, links.strongest])
    part = np.repeat([0, 1, 2], [clusters, 2, 2])
    is_split = (cluster[..., None] == links.strongest[:, None]).any(axis=2)
    has_ray = ~is_split[..., None] | (part[:, None] == _PART_OF_RAY)
    return cluster, has_ray, _PART_DELAYS[part] * links.spreads_s[:, None]


def _straight(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths and the unit vectors of (..., 3) offsets."""
    length = np.linalg.norm(offsets, axis=-1)
    return length, offsets / np.where(length > 0, length, 1)[..., None]
