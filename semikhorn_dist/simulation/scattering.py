"""What a room adds to its specular paths: dense multipath, and the users' own bodies.

Dense multipath gathers around the specular paths. Each of its rays follows one of them by an exponential delay, from
a Gaussian spread of azimuths. Both drift as the user moves, and the ray's phase turns as a plane wave's does. So the
same place gives the same channel, the next wavelength another fading, and a few metres on other rays.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.simulation.paths import Paths
from semikhorn_dist.simulation.site import Site

_RAYS = 96
_LIFE_M = 10.0
"""The distance that a user moves while a ray drifts through all its delays."""


def with_scattering(paths: Paths, users: np.ndarray, site: Site, share: float, rng: np.random.Generator) -> Paths:
    """Return the paths with ``share`` of each link's power moved into rays of dense multipath.

    ``rng`` must be seeded alike for all batches of a station's (user, 2) ``users``.
    """
    powers = np.square(np.abs(paths.gain)).cumsum(axis=1)
    parent = (powers[:, None] < (np.arange(_RAYS)[:, None] + 0.5) / _RAYS * powers[:, None, -1:]).sum(axis=2)
    at = np.arange(len(users))[:, None], parent
    starts, ways = rng.random((3, 1, _RAYS)), np.exp(2j * np.pi * rng.random((3, 1, _RAYS)))
    along = (users @ [1, 1j])[:, None].conj() * ways
    late, aside = ((starts[:2] + along[:2].real / _LIFE_M) % 1).clip(1e-3, 1 - 1e-3)
    length = paths.length_m[at] - 1e-9 * site.scatter_delay_ns * LIGHT_M_PER_S * np.log(late)
    towards = paths.direction[at]
    level = (towards[..., 0] + 1j * towards[..., 1]) * np.exp(1j * np.radians(site.scatter_spread_deg) * ndtri(aside))
    # The carrier's phase over the ray's length is undone, since the ray stands for many.
    turns = starts[2] + (along[2].real + length) * 1e9 * site.carrier_ghz / LIGHT_M_PER_S
    gain = np.sqrt(share * powers[:, -1:] / _RAYS) * np.exp(2j * np.pi * turns)
    rays = gain, length, np.stack([level.real, level.imag, towards[..., 2]], axis=-1), paths.mirror[at]
    specular = vars(replace(paths, gain=np.sqrt(1 - share) * paths.gain)).values()
    return Paths(*(np.concatenate(both, axis=1) for both in zip(specular, rays, strict=True)))


def dense_levels(paths: Paths, powers: np.ndarray, site: Site, share: float, antennas: int) -> np.ndarray:
    """(user, path): the mean power of the dense multipath in each path's cell of delay and direction.

    ``powers`` are those of the paths before any is scattered. A cell is as wide as one of ``antennas`` in a row.
    """
    cell, decay = LIGHT_M_PER_S / (1e6 * site.bandwidth_mhz), 1e-9 * site.scatter_delay_ns * LIGHT_M_PER_S
    behind = paths.length_m[:, :, None] - paths.length_m[:, None]
    by_delay = np.exp(-(behind - cell / 2).clip(0) / decay) - np.exp(-(behind + cell / 2).clip(0) / decay)
    azimuths = paths.direction[..., 0] + 1j * paths.direction[..., 1]
    beam = 2 / antennas / np.sqrt(2 * np.pi) if antennas > 1 else 1e3
    width = np.hypot(beam, np.radians(site.scatter_spread_deg))
    by_direction = (
        beam / width * np.exp(-np.square(np.angle(azimuths[:, :, None] * azimuths[:, None].conj()) / width) / 2)
    )
    return share * ((by_delay * by_direction) @ powers[..., None])[..., 0]


def behind_bodies(paths: Paths, backs: np.ndarray, share: float, loss_db: float) -> Paths:
    """Attenuate the paths that leave a user through the body: ``share`` of a full turn, around azimuth ``backs``."""
    receding = (paths.direction[..., None, :2] @ paths.mirror)[..., 0, :] @ [1, 1j]
    is_blocked = np.abs(np.angle(-receding * np.exp(-1j * backs[:, None]))) < np.pi * share
    return replace(paths, gain=paths.gain * 10 ** (-loss_db * is_blocked / 20))
