"""What goes in: the channels that the stations heard, and the surveyed anchors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.errors import InputError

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

    @property
    def samples(self) -> int:
        return self.values.shape[0]

    @property
    def antennas(self) -> int:
        return self.values.shape[1]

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

    def __post_init__(self) -> None:
        if self.frequencies_hz is not None:
            tuned = (replace(station, frequencies_hz=self.frequencies_hz) for station in self.stations)
            object.__setattr__(self, "stations", tuple(tuned))

    @property
    def samples(self) -> int:
        return self.stations[0].samples

    @classmethod
    def from_array(cls, values: ArrayLike, kind: Kind = "csi") -> Self:
        """Split an array whose first two axes are sample and station."""
        array = np.asarray(values)
        if array.ndim != 4 or 0 in array.shape:
            raise InputError(f"The {kind} has shape {array.shape}, but needs four axes: {_AXES[kind]}.")
        if array.dtype.kind not in "iufc":
            raise InputError(f"The {kind} holds values of type {array.dtype}, but needs numbers.")
        return cls(tuple(StationData(f"station {b}", array[:, b], kind) for b in range(array.shape[1])))


@dataclass(frozen=True)
class Anchors:
    """Samples whose positions are known."""

    samples: np.ndarray
    """(anchor,): sample numbers, from 0."""
    positions: np.ndarray
    """(anchor, 2)."""

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, which: np.ndarray | slice) -> "Anchors":
        return Anchors(self.samples[which], self.positions[which])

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
        return cls(samples, np.asarray(positions[samples, :2], dtype=np.float64))


@dataclass(frozen=True)
class Timeline:
    """When each sample was recorded, and by which device."""

    seconds: np.ndarray
    """(sample,): NaN where unknown."""
    tracks: np.ndarray
    """(sample,): the devices, numbered from 0."""

    def __getitem__(self, which: np.ndarray | slice) -> "Timeline":
        return Timeline(self.seconds[which], self.tracks[which])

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
