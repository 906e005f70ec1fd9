"""From a site's paths to its CSI, through the arrays and the faults of the hardware."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.readings import TABLES
from semikhorn_dist.simulation.channel import BATCH, Batches, received
from semikhorn_dist.simulation.front_end import coupling, drift_ns, filters
from semikhorn_dist.simulation.mirrors import Mirrors
from semikhorn_dist.simulation.paths import Paths, Tracer
from semikhorn_dist.simulation.realism import Flaws
from semikhorn_dist.simulation.reporting import against_the_nearest, reckoned, reported
from semikhorn_dist.simulation.scattering import behind_bodies, with_scattering
from semikhorn_dist.simulation.site import Mount, Site
from semikhorn_dist.simulation.stochastic import Stochastic
from semikhorn_dist.simulation.traced import Traced
from semikhorn_dist.simulation.walks import Users


class Array:
    """A station's antennas, numbered row by row from the bottom, and leftwards as the array sees it."""

    def __init__(self, mount: Mount, facing_deg: float, wavelength_m: float) -> None:
        self.mount, self.facing_deg = mount, facing_deg
        self.place = np.array([mount.x, mount.y, mount.z])
        facing, tilt = np.radians([facing_deg, mount.tilt_deg])
        self._front = np.array([np.cos(facing) * np.cos(tilt), np.sin(facing) * np.cos(tilt), -np.sin(tilt)])
        left = np.array([-np.sin(facing), np.cos(facing), 0])
        row, column = mount.spacing * np.indices(mount.grid).reshape(2, -1)
        own = np.column_stack([0 * row, column, row])
        own = np.array(mount.antenna_positions_m) / wavelength_m if mount.antenna_positions_m else own
        self.offsets = 2 * np.pi * (own - own.mean(axis=0)) @ [self._front, left, np.cross(self._front, left)]
        """(antenna, 3): each antenna's offset from the array's middle, in radians of the carrier."""
        level = np.array([[np.cos(facing), np.sin(facing), 0], left, [0, 0, 1]])
        self.antenna_positions_m = self.offsets @ level.T * wavelength_m / (2 * np.pi)
        """(antenna, 3): the offsets in metres to the front, left and up, as a dataset declares them."""

    def pattern(self, directions: np.ndarray) -> np.ndarray:
        """An antenna's amplitude: 1 in front, and a quarter of the back's decibels down at the sides."""
        return 10 ** (-self.mount.front_to_back_db * ((1 - directions @ self._front) / 2) ** 2 / 20)


class Radio:
    """Simulates what a site's stations hear, after checking it. Users and devices do not depend on the stations."""

    def __init__(self, site: Site) -> None:
        if site.tracks > site.users:
            raise InputError(f"tracks is {site.tracks}, but there are only {site.users} samples (users) to share.")
        if site.bandwidth_mhz > 1000 * site.carrier_ghz:
            raise InputError(
                f"bandwidth_mhz is {site.bandwidth_mhz:g}, more than the carrier, {site.carrier_ghz:g} GHz."
            )
        if "csi" in site.reports and (rival := {"cir", "rssi_dbm"} & {*site.reports}):
            raise InputError(f"reports has csi and {min(rival)}, which the CSI holds already. Remove one.")
        if "odometry" in site.reports and not (site.tracks and {*site.reports} - {"odometry"}):
            raise InputError("reports has odometry, which needs tracks, and something that the stations report.")
        self._names = [mount.name or f"station {b}" for b, mount in enumerate(site.stations)]
        if len({*self._names}) < len(self._names):
            raise InputError(f"Several stations are called {max(self._names, key=self._names.count)!r}. Rename one.")
        self.site, self.flaws = site, Flaws.of(site)
        self.tracer = _tracer(site)
        self.floor = self.tracer.floor
        self.arrays = [self.array(mount) for mount in site.stations]
        self.tones_hz = 1e9 * site.carrier_ghz + 1e6 * site.bandwidth_mhz * (
            (np.arange(site.tones) - site.tones // 2) / site.tones
        )

    def array(self, mount: Mount) -> Array:
        return Array(mount, self.floor.facing_deg(mount), LIGHT_M_PER_S / (1e9 * self.site.carrier_ghz))

    @cached_property
    def users(self) -> Users:
        return Users.of(self.site, self.floor, self._rng("users"))

    def dataset(self) -> Dataset:
        stations = (
            StationData(
                self._names[b],
                Batches((self.site.users, len(array.offsets), self.site.tones), partial(self._csi, b)),
                array_rows=array.mount.grid[0],
                antenna_positions_m=array.antenna_positions_m,
                carrier_hz=1e9 * self.site.carrier_ghz,
            )
            for b, array in enumerate(self.arrays)
        )
        channels: dict[str, Any] = {"stations": (), "frequencies_hz": None}
        if "csi" in self.site.reports:
            channels = {"stations": tuple(stations), "frequencies_hz": self.tones_hz}
        elif "cir" in self.site.reports:
            channels["cir"] = self._taps(tuple(stations))
            channels |= {"tap_seconds": 1e-6 / self.site.bandwidth_mhz, "carrier_hz": 1e9 * self.site.carrier_ghz}
            channels["antenna_positions_m"] = np.array([array.antenna_positions_m for array in self.arrays])
        dataset = Dataset(
            **channels | self._tables(),
            positions=np.column_stack([self.users.positions, self._heights])
            if self.flaws.height_error_m
            else self.users.positions,
            station_positions=np.array([array.place for array in self.arrays]),
            station_azimuths_deg=np.array([(array.facing_deg + 90) % 360 for array in self.arrays]),
            timestamps=self.users.timestamps,
            tracks=self.users.tracks,
            walls=self.floor.walls,
        )
        if "csi" in self.site.reports:
            return dataset
        # Stations that a dataset makes from taps or tables are only numbered.
        named = (replace(station, name=name) for station, name in zip(dataset.stations, self._names, strict=True))
        return replace(dataset, stations=tuple(named))

    def _taps(self, stations: tuple[StationData, ...]) -> np.ndarray:
        if len({station.antennas for station in stations}) > 1:
            raise InputError("reports has cir, which is one array, so all stations need as many antennas.")
        return np.stack([np.fft.ifft(np.fft.ifftshift(station.values[:], axes=2)) for station in stations], axis=1)

    def _tables(self) -> dict[str, np.ndarray]:
        """Return the (sample, station) tables of readings that the site reports, and any odometry."""
        wanted: list[str] = [name for name in TABLES if name in self.site.reports]
        tables = {name: np.empty((self.site.users, len(self.arrays))) for name in wanted}
        for (b, array), start in product(enumerate(self.arrays), range(0, self.site.users * bool(tables), BATCH)):
            paths, batch = self._paths(b, rows := slice(start, start + BATCH)), start // BATCH
            cable_ns = self.site.hardware.cable_error_ns * self._rng("station", b).normal()
            gains, delays = (
                self._transmitted[rows, None] * self.gains(array, paths),
                (cable_ns, self._clocks_ns(b, batch, 0)),
            )
            for name, values in reported(
                paths, gains, delays, array.facing_deg, self.site, self._rng("reports", b, batch)
            ).items():
                tables[name][rows, b] = values
        if "range_differences_m" in tables:
            tables |= against_the_nearest(tables["range_differences_m"])
        if "odometry" in self.site.reports:
            tables["odometry"] = reckoned(self.users, self.site.hardware.odometry_error, self._rng("odometry"))
        return tables

    def _clocks_ns(self, station: int, batch: int, cable_ns: float) -> np.ndarray:
        """Return the (sample,) delay that the clocks and a cable add to each link of a batch."""
        hardware, flaws, rows = self.site.hardware, self.flaws, slice(batch * BATCH, (batch + 1) * BATCH)
        clock, count = self._rng("clock", 0 if hardware.synchronised else station + 1, batch), len(self._heights[rows])
        late_ns, own = (
            cable_ns + hardware.clock_error_ns * clock.normal(size=count),
            self._rng("jitter", station, batch),
        )
        seconds = own.uniform(0, 1e6, count) if self.users.timestamps is None else self.users.timestamps[rows]
        return late_ns + (
            drift_ns(seconds, flaws, self._rng("drift", station)) + flaws.clock_jitter_ns * own.normal(size=count)
        )

    def gains(self, array: Array, paths: Paths) -> np.ndarray:
        """(user, path): the amplitudes at one of the array's antennas, whose noise has unit power."""
        return 10 ** (self.site.snr_db / 20) * self.floor.typical_range_m * paths.gain * array.pattern(paths.direction)

    def _csi(self, station: int, batch: int) -> np.ndarray:
        hardware, array, rows = self.site.hardware, self.arrays[station], slice(batch * BATCH, (batch + 1) * BATCH)
        paths, flaws = self._paths(station, rows), self.flaws
        count, fixed, rng = len(paths.gain), self._rng("station", station), self._rng("links", station, batch)
        late_ns = self._clocks_ns(station, batch, hardware.cable_error_ns * fixed.normal())[:, None]
        phase_deg, gain_db = (
            fixed.normal(size=(len(array.offsets), 2)) * [hardware.phase_error_deg, hardware.gain_error_db]
        ).T
        antennas = np.exp(1j * np.radians(phase_deg)) * 10 ** (gain_db / 20)
        # No two radios share the phase of their carriers.
        links = np.exp(2j * np.pi * rng.random(count)) * self._transmitted[rows]
        delays = paths.length_m / LIGHT_M_PER_S + 1e-9 * late_ns
        tones = (links[:, None] * self.gains(array, paths))[..., None] * np.exp(
            -2j * np.pi * delays[..., None] * self.tones_hz
        )
        built = self._rng("front end", station)
        offsets = array.offsets + 2 * np.pi * flaws.antenna_error * built.normal(size=array.offsets.shape)
        signal = coupling(offsets, flaws) @ (paths.steering(offsets, array.pattern) @ tones)
        signal *= antennas[:, None] * filters(len(offsets), self.tones_hz, flaws, built)
        return received(signal, hardware.sensitivity_db, hardware.missed_pilots, rng)

    def _paths(self, station: int, rows: slice) -> Paths:
        users, flaws = self.users.positions[rows], self.flaws
        paths = self._propagated(station, rows)
        specular = paths.gain.shape[1]
        if flaws.scattered_share:
            paths = with_scattering(paths, users, self.site, flaws.scattered_share, self._rng("scattering", station))
        if not flaws.blocked_share:
            return paths
        # The dense multipath leaves a user in all directions, and so gets round the body.
        blocked = behind_bodies(paths, self._backs[rows], flaws.blocked_share, self.site.body_loss_db)
        return replace(paths, gain=np.hstack([blocked.gain[:, :specular], paths.gain[:, specular:]]))

    def _propagated(self, station: int, rows: slice) -> Paths:
        """The paths of the walls, the scene or the scenario alone."""
        place = self.arrays[station].place
        if not isinstance(self.tracer, Stochastic):
            return self.tracer.paths(place, self.users.positions[rows], self._heights[rows])
        # Stations at one place are sectors of one mast, and see the same clusters.
        mast = next(b for b, array in enumerate(self.arrays) if (array.place == place).all())
        seed = int(self._rng("drop", mast).integers(2**32))
        return self.tracer.clusters(place, self.users.positions, self._heights, rows, seed)

    @cached_property
    def _backs(self) -> np.ndarray:
        return self.users.backs(self._rng("bodies"))

    @cached_property
    def _heights(self) -> np.ndarray:
        """(sample,): the height of each sample's device above the usual one. None is under the floor."""
        limit = 0.9 * abs(self.site.user_height_m)
        return self._by_device(self.flaws.height_error_m, "heights").clip(-limit, limit)

    @cached_property
    def _transmitted(self) -> np.ndarray:
        """(sample,): the transmit amplitude of each sample's device."""
        return 10 ** (self._by_device(self.site.hardware.power_error_db, "power") / 20)

    def _by_device(self, deviation: float, purpose: str) -> np.ndarray:
        """(sample,): a Gaussian value for each device. Scattered samples each have their own."""
        values = deviation * self._rng(purpose).normal(size=self.site.users)
        return values if self.users.tracks is None else values[self.users.tracks]

    def _rng(self, purpose: str, *numbers: int) -> np.random.Generator:
        return np.random.default_rng([*purpose.encode(), self.site.seed, *numbers])


def _tracer(site: Site) -> Tracer:
    if site.channel:
        return Stochastic(site, site.channel)
    return Traced(site, site.scene) if site.scene else Mirrors(site)
