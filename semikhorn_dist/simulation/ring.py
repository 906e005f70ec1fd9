"""The paper's scene: users in a disc, heard by a ring of linear arrays. Points are x + jy, in metres."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.simulation.channel import BATCH, Batches, received
from semikhorn_dist.simulation.scenario import Scenario

_CARRIER_HZ = 30e9
_BANDWIDTH_HZ = 100e6
_RING = 1.2
_THROUGH_WALL = 10 ** (-30 / 20)
_OFF_WALL = 0.5
_OFF_SCATTERER = 0.25
_SHADOW_WAVES = 32
_SHADOW_LENGTH = 0.15  # The correlation length of shadowing, as a share of the radius.


def simulate_ring(scenario: Scenario) -> Dataset:
    ring, shape = Ring(scenario), (scenario.users, scenario.antennas, scenario.snapshots)
    masts = np.column_stack([ring.stations.real, ring.stations.imag, np.full(scenario.stations, scenario.height_m)])
    return Dataset(
        tuple(StationData(f"station {b}", Batches(shape, partial(ring.csi, b))) for b in range(scenario.stations)),
        positions=np.column_stack([ring.users.real, ring.users.imag]),
        station_positions=masts,
        station_azimuths_deg=np.angle(ring.axes, deg=True),
    )


@dataclass(frozen=True)
class Path:
    """One propagation path from every user to a station. Arrays are (user,)."""

    amplitude: np.ndarray
    length_m: np.ndarray
    cosine: np.ndarray
    """The cosine of the angle between the arriving path and the array's axis."""


class Ring:
    """The scene's fixed users, stations, walls, scatterers and shadowing, so that close users have similar channels."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        radius = scenario.radius_m
        users, scatterers, walls, shadows = np.random.default_rng(scenario.seed).spawn(4)
        self.users = _in_disc(users, scenario.users, radius)
        self.stations = _RING * radius * np.exp(2j * np.pi * np.arange(scenario.stations) / scenario.stations)
        self.axes = 1j * self.stations / np.abs(self.stations)
        self._scatterers = _in_disc(scatterers, scenario.scatterers, radius)
        middles = _in_disc(walls, scenario.walls, radius)
        halves = radius * walls.uniform(0.1, 0.3, len(middles)) * np.exp(2j * np.pi * walls.random(len(middles)))
        self._walls = list(zip(middles - halves, middles + halves, strict=True))
        shape = (scenario.stations, _SHADOW_WAVES)
        self._waves = shadows.normal(size=(*shape, 2)) @ [1, 1j] / (_SHADOW_LENGTH * radius)
        self._wave_phases = shadows.uniform(0, 2 * np.pi, shape)

    def csi(self, station: int, batch: int) -> np.ndarray:
        """h = Σ γ a(θ) plus noise, the paper's equations 1 and 2."""
        scenario = self.scenario
        paths = list(self.paths(station, self.users[batch * BATCH : (batch + 1) * BATCH]))
        amplitude, length, cosine = (np.column_stack(v) for v in zip(*(vars(p).values() for p in paths), strict=True))
        tones_hz = _CARRIER_HZ + _BANDWIDTH_HZ * np.arange(scenario.snapshots) / scenario.snapshots
        gains = amplitude[..., None] * np.exp(-2j * np.pi * length[..., None] * tones_hz / LIGHT_M_PER_S)
        steering = np.exp(-1j * np.pi * cosine[..., None] * np.arange(scenario.antennas))
        signal = 10 ** (scenario.snr_db / 20) * steering.swapaxes(1, 2) @ gains
        rng = np.random.default_rng([scenario.seed, station + 1, batch])
        return received(signal, scenario.sensitivity_db, scenario.missed_pilots, rng)

    def paths(self, station: int, users: np.ndarray) -> Iterator[Path]:
        """The direct path, then one off each wall and each scatterer."""
        mast = self.stations[station]
        shadow = self._shadow(station, users)
        yield self._path(station, users, 0, shadow * self._clearance(mast, users))
        for start, end in self._walls:
            images = start + (end - start) * np.conj((users - start) / (end - start))
            hits, along = _crossing(mast, images, start, end)
            # Stopping just short of the wall keeps it from blocking its own reflection.
            bounce = mast + (images - mast) * np.where(hits, along, 1) * (1 - 1e-9)
            gain = _OFF_WALL * hits * self._clearance(mast, bounce) * self._clearance(bounce, users)
            yield self._path(station, images, 0, shadow * gain)
        for point in self._scatterers:
            detour = np.abs(users - point)
            gain = _OFF_SCATTERER / (1 + 5 * detour / self.scenario.radius_m)
            gain *= self._clearance(mast, np.array([point])) * self._clearance(point, users)
            yield self._path(station, np.full_like(users, point), detour, shadow * gain)

    def _path(self, station: int, seen_at: np.ndarray, detour: np.ndarray | float, gain: np.ndarray) -> Path:
        offset = seen_at - self.stations[station]
        slant = np.hypot(np.abs(offset), self.scenario.height_m)
        length = slant + detour
        loss = (_RING * self.scenario.radius_m / length) ** self.scenario.path_loss_exponent
        return Path(gain * loss, length, (offset / self.axes[station]).real / slant)

    def _clearance(self, origin: np.ndarray | complex, ends: np.ndarray) -> np.ndarray:
        """The share of the amplitude that gets through the walls between two points."""
        crossed = sum((_crossing(origin, ends, *wall)[0] for wall in self._walls), np.zeros(len(ends)))
        return _THROUGH_WALL**crossed

    def _shadow(self, station: int, users: np.ndarray) -> np.ndarray:
        phases = (users[:, None] * self._waves[station]).real + self._wave_phases[station]
        field = np.cos(phases).sum(axis=1) * np.sqrt(2 / _SHADOW_WAVES)
        return 10 ** (self.scenario.shadowing_db * field / 20)


def _in_disc(rng: np.random.Generator, count: int, radius: float) -> np.ndarray:
    area, turn = rng.random((count, 2)).T
    return radius * np.sqrt(area) * np.exp(2j * np.pi * turn)


def _crossing(
    origin: np.ndarray | complex, ends: np.ndarray, start: complex, end: complex
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each segment from ``origin`` crosses the wall, and at which share of its length."""
    near, far = (origin - start) / (end - start), (ends - start) / (end - start)
    sides = near.imag * far.imag < 0
    along = near.imag / np.where(sides, near.imag - far.imag, 1)
    return sides & (np.abs((near + along * (far - near)).real - 0.5) <= 0.5), along
