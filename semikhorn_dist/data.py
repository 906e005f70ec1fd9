"""What goes in: the channels that the stations heard, and the surveyed anchors."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.errors import InputError
from semikhorn_dist.readings import (
    Amplitudes,
    as_antenna_positions,
    as_frequencies,
    as_powers,
    as_timestamps,
    as_tracks,
    for_each_array,
    wavelength_of,
)

Kind = Literal["csi", "covariance"]

_AXES = {"csi": "sample, station, antenna, snapshot", "covariance": "sample, station, antenna, antenna"}
_CHUNK_VALUES = 2**20


class Rows(Protocol):
    """An array that is read by slices of its first axis: NumPy, Zarr, HDF5 or a reader's view."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


@dataclass(frozen=True)
class StationData:
    """What one station heard. A sample that is all zeros was not heard."""

    name: str
    values: Rows
    """CSI as (sample, antenna, snapshot), or covariances as (sample, antenna, antenna)."""
    kind: Kind = "csi"
    array_rows: int = 1
    """Rows of a planar array, whose antennas are numbered row by row. 1 for a linear array."""
    frequencies_hz: np.ndarray | None = None
    """(snapshot,): the frequency of each snapshot, if they are tones. A :class:`Dataset` hands down its own."""
    antenna_positions_m: np.ndarray | None = None
    """(antenna, 3): to the array's front, to its left, and up. Without them, the antennas are taken for even rows."""
    carrier_hz: float | None = None
    """For the antennas' positions, unless ``frequencies_hz`` are absolute."""

    def __post_init__(self) -> None:
        if self.antenna_positions_m is not None:
            object.__setattr__(
                self, "antenna_positions_m", as_antenna_positions(self.antenna_positions_m, self.antennas)
            )
        if self.frequencies_hz is not None:
            if self.kind != "csi":
                raise InputError(f"{self.name!r} has covariances, in which no tones are left for frequencies_hz.")
            object.__setattr__(self, "frequencies_hz", as_frequencies(self.frequencies_hz, self.values.shape[-1]))

    @property
    def samples(self) -> int:
        return self.values.shape[0]

    @property
    def antennas(self) -> int:
        return self.values.shape[1]

    @property
    def wavelength_m(self) -> float:
        """NaN if the carrier is unknown."""
        return wavelength_of(self.carrier_hz, self.frequencies_hz)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the values in pieces that fit in memory, in double precision."""
        step = max(1, _CHUNK_VALUES // (self.antennas * max(self.values.shape[1:])))
        for start in range(0, self.samples, step):
            rows = slice(start, min(start + step, self.samples))
            yield rows, np.asarray(self.values[rows], dtype=np.complex128)


@dataclass(frozen=True)
class Dataset:
    """The same samples as every station heard them."""

    stations: tuple[StationData, ...]
    positions: np.ndarray | None = None
    """The truth, (sample, 2 or 3): for drawing anchors and for scoring, never for fitting."""
    station_positions: np.ndarray | None = None
    """(station, 2 or 3): for plots and the triangulation baseline."""
    station_azimuths_deg: np.ndarray | None = None
    """(station,): the direction in which the antenna index grows, anticlockwise from the x axis."""
    timestamps: np.ndarray | None = None
    """(sample,): seconds from any origin, in any order. NaN where unknown."""
    tracks: np.ndarray | None = None
    """(sample,): samples with one value are one device's. Without it, all are."""
    frequencies_hz: np.ndarray | None = None
    """(tone,): the snapshots are tones at these frequencies, absolute or relative."""
    rssi_dbm: np.ndarray | None = None
    """(sample, station): received powers, NaN where unheard. They make the ``stations``, which are given as ``()``."""
    antenna_positions_m: np.ndarray | None = None
    """(antenna, 3), or (station, antenna, 3): handed down to the stations."""
    carrier_hz: float | None = None
    """Likewise."""

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if self.rssi_dbm is not None:
            settle("rssi_dbm", as_powers(self.rssi_dbm))
            settle("stations", _stations_of(self.rssi_dbm, self.stations))
        if not self.stations:
            return
        if self.timestamps is not None:
            settle("timestamps", as_timestamps(self.timestamps, self.samples))
        if self.tracks is not None:
            settle("tracks", as_tracks(self.tracks, self.samples))
        if self.frequencies_hz is not None:
            settle("stations", tuple(replace(s, frequencies_hz=self.frequencies_hz) for s in self.stations))
            settle("frequencies_hz", self.stations[0].frequencies_hz)
        if self.carrier_hz is not None:
            settle("stations", tuple(replace(s, carrier_hz=self.carrier_hz) for s in self.stations))
        if self.antenna_positions_m is not None:
            arrays = zip(self.stations, for_each_array(self.antenna_positions_m, len(self.stations)), strict=True)
            settle("stations", tuple(replace(s, antenna_positions_m=own) for s, own in arrays))

    @property
    def samples(self) -> int:
        return self.stations[0].samples

    @classmethod
    def from_array(
        cls,
        values: ArrayLike,
        kind: Kind | Literal["rssi_dbm"] = "csi",
        *,
        timestamps: np.ndarray | None = None,
        tracks: np.ndarray | None = None,
        frequencies_hz: np.ndarray | None = None,
        antenna_positions_m: np.ndarray | None = None,
        carrier_hz: float | None = None,
    ) -> Self:
        """Split an array whose first two axes are sample and station. What is masked was not heard."""
        companions: dict[str, Any] = {"timestamps": timestamps, "tracks": tracks, "frequencies_hz": frequencies_hz}
        companions |= {"antenna_positions_m": antenna_positions_m, "carrier_hz": carrier_hz}
        if kind == "rssi_dbm":
            return cls((), rssi_dbm=np.asanyarray(values), **companions)
        array = np.asarray(np.ma.filled(values, 0) if isinstance(values, np.ma.MaskedArray) else values)
        if array.ndim != 4 or 0 in array.shape:
            raise InputError(f"The {kind} has shape {array.shape}, but needs four axes: {_AXES[kind]}.")
        if array.dtype.kind not in "iufc":
            raise InputError(f"The {kind} holds values of type {array.dtype}, but needs numbers.")
        return cls(tuple(StationData(f"station {b}", array[:, b], kind) for b in range(array.shape[1])), **companions)


def _stations_of(rssi_dbm: np.ndarray, given: tuple[StationData, ...]) -> tuple[StationData, ...]:
    """One station a column. Those that were made from powers before, as in a copy of a dataset, keep their names."""
    count = rssi_dbm.shape[1]
    if given and [s.values.station if isinstance(s.values, Amplitudes) else None for s in given] != [*range(count)]:
        raise InputError("rssi_dbm stands in place of the stations. Give () for them, or None for rssi_dbm.")
    names = [station.name for station in given] or [f"station {b}" for b in range(count)]
    return tuple(StationData(name, Amplitudes(rssi_dbm, b)) for b, name in enumerate(names))


@dataclass(frozen=True)
class Anchors:
    """Samples whose positions are known."""

    samples: np.ndarray
    """(anchor,): sample numbers, from 0."""
    positions: np.ndarray
    """(anchor, 2)."""
    z: np.ndarray | None = field(default=None, kw_only=True)
    """(anchor,): the height of the device, in the same unit. NaN where unknown."""

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, which: np.ndarray | slice) -> Self:
        z = None if self.z is None else self.z[which]
        return replace(self, samples=self.samples[which], positions=self.positions[which], z=z)

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty((0, 2)))

    @classmethod
    def draw(cls, positions: np.ndarray, fraction: float, seed: int = 0) -> Self:
        """Survey a random share of the samples whose true position is known."""
        if not 0 < fraction < 1:
            raise InputError(f"The anchor fraction is {fraction}, but must lie between 0 and 1.")
        known = np.flatnonzero(np.isfinite(positions[:, :2]).all(axis=1))
        count = max(1, round(fraction * len(known)))
        samples = np.sort(np.random.default_rng(seed).permutation(known)[:count])
        z = np.asarray(positions[samples, 2], np.float64) if positions.shape[1] > 2 else None
        return cls(samples, np.asarray(positions[samples, :2], dtype=np.float64), z=z)


@dataclass(frozen=True)
class Timeline:
    """When each sample was recorded, and by which device."""

    seconds: np.ndarray
    """(sample,): NaN where unknown."""
    tracks: np.ndarray
    """(sample,): the devices, numbered from 0."""

    def __getitem__(self, which: np.ndarray | slice) -> "Timeline":
        return Timeline(self.seconds[which], self.tracks[which])

    @property
    def order(self) -> np.ndarray:
        """The samples by device, then by time."""
        return np.lexsort([self.seconds, self.tracks])

    @classmethod
    def of(cls, dataset: Dataset) -> Self | None:
        if dataset.timestamps is None:
            return None
        tracks = np.zeros(dataset.samples) if dataset.tracks is None else dataset.tracks
        return cls(np.asarray(dataset.timestamps, np.float64), np.unique(tracks, return_inverse=True)[1])


@dataclass(frozen=True)
class Poses:
    """Where stations hang, for fitting, in the frame of the anchors."""

    stations: np.ndarray
    """(pose,): station numbers, from 0."""
    positions: np.ndarray
    """(pose, 3): z is NaN where unknown."""
    facing_deg: np.ndarray
    """(pose,): the array's front, anticlockwise from x. NaN where unknown."""

    @classmethod
    def of(cls, poses: "Poses | ArrayLike", stations: int) -> "Poses":
        """Check poses for a dataset. An array has a row a station: x, y and perhaps z and facing_deg, or NaN."""
        if not isinstance(poses, Poses):
            table = np.ma.filled(np.ma.asarray(poses, np.float64), np.nan)
            if table.ndim != 2 or len(table) != stations or not 2 <= table.shape[1] <= 4:
                raise InputError(
                    f"The poses have shape {table.shape}, but need a row for each of the {stations} stations: x, y, "
                    "and perhaps z and facing_deg. Write NaN for what is unknown."
                )
            known = np.flatnonzero(~np.isnan(table).all(axis=1))
            table = _widened(table[known], 4)
            poses = Poses(known, table[:, :3], table[:, 3])
        numbers, facing = np.asarray(poses.stations), np.asarray(poses.facing_deg, np.float64)
        places = np.asarray(poses.positions, np.float64)
        if not (numbers.dtype.kind in "iu" and numbers.shape == facing.shape == places.shape[:-1] == (numbers.size,)):
            raise InputError("Poses need whole station numbers (pose,), positions (pose, 3) and facing_deg (pose,).")
        if places.shape[1] not in (2, 3) or not len(places):
            raise InputError(f"The poses have positions of shape {places.shape}, but need at least one x, y and z.")
        if len(set(numbers.tolist()) & set(range(stations))) < len(numbers):
            raise InputError(f"The poses must name each station at most once, by a number from 0 to {stations - 1}.")
        if (bad := np.isnan(places[:, :2]).any(axis=1) | np.isinf(places).any(axis=1) | np.isinf(facing)).any():
            raise InputError(f"The pose of station {numbers[bad][0]} lacks x or y, or holds infinity.")
        order = numbers.argsort()
        return cls(numbers[order].astype(np.int64), _widened(places[order], 3), facing[order])


def _widened(table: np.ndarray, columns: int) -> np.ndarray:
    return np.pad(table, ((0, 0), (0, columns - table.shape[1])), constant_values=np.nan)
