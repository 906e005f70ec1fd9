"""What the stations heard of each sample, and when."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.errors import InputError
from semikhorn_dist.readings import (
    COLUMNS,
    LINK_TABLES,
    READINGS,
    TABLES,
    Amplitudes,
    Table,
    as_antenna_positions,
    as_frequencies,
    as_lags,
    as_odometry,
    as_readings,
    as_references,
    as_timestamps,
    as_tracks,
    differences_among,
    even_tones,
    for_each_array,
    link_levels,
    readings_of,
    scales_to_power,
    wavelength_of,
)

Kind = Literal["csi", "covariance"]
T = TypeVar("T")

_AXES = {"csi": "sample, station, antenna, snapshot", "covariance": "sample, station, antenna, antenna"}
_CHUNK_VALUES = 2**20


class Rows(Protocol):
    """An array that is read by slices of its first axis: NumPy, Zarr, HDF5 or a reader's view."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


@dataclass(frozen=True)
class StationData:
    """What one station heard. Build a :class:`Dataset` from these when the stations' arrays or tones differ.

    Parameters
    ----------
    name : str
        How tables and reports call the station.
    values : (sample, antenna, snapshot) or (sample, antenna, antenna)
        Complex CSI or covariances, in any unit. A sample that is all zeros was not heard.
    kind : {"csi", "covariance"}
        Which of the two ``values`` holds.
    array_rows : int
        The rows of a planar array, whose antennas are numbered row by row. A linear array has one.
    frequencies_hz : (snapshot,), optional
        The frequency of each snapshot, if they are tones.
    antenna_positions_m : (antenna, 3), optional
        Each antenna's place: towards the array's front, to its left, and up. Without it, they lie in even rows.
    carrier_hz : float, optional
        Needed with the antennas' positions, unless ``frequencies_hz`` are absolute.
    readings : (sample, column), optional
        The station's ranges, times and angles. The dataset fills this in from its tables.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> panel = sk.StationData("door", np.ones((100, 8, 32), complex), array_rows=2)
    >>> line = sk.StationData("window", np.ones((100, 4, 56), complex))
    >>> [station.antennas for station in sk.Dataset((panel, line)).stations]
    [8, 4]
    """

    name: str
    values: Rows
    kind: Kind = "csi"
    array_rows: int = 1
    frequencies_hz: np.ndarray | None = None
    antenna_positions_m: np.ndarray | None = None
    carrier_hz: float | None = None
    readings: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.readings is not None and (lacking := len(COLUMNS) - self.readings.shape[1]):
            object.__setattr__(self, "readings", np.pad(self.readings, ((0, 0), (0, lacking)), constant_values=np.nan))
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
        """The carrier's wavelength in metres, or NaN if the carrier is unknown."""
        return wavelength_of(self.carrier_hz, self.frequencies_hz)

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The names of the kinds of reading for which the station has any value."""
        columns = () if self.readings is None else zip(COLUMNS, self.readings.T, strict=True)
        return tuple(name for name, values in columns if name in READINGS and not np.isnan(values).all())

    def power_of(self, values: np.ndarray) -> np.ndarray:
        """Return the mean power per antenna of each sample in a chunk of ``values``; 0 where unheard."""
        if self.kind == "covariance":
            return np.einsum("kaa->k", values).real / self.antennas
        return (values.real**2 + values.imag**2).mean(axis=(1, 2))

    def taken(self, samples: np.ndarray) -> Self:
        """Return an in-memory copy with only these samples, in this order."""
        values = np.empty((len(samples), *self.values.shape[1:]), _precision(self.values))
        for rows in self.batches(slice(0, self.samples)):
            if (own := (rows.start <= samples) & (samples < rows.stop)).any():
                values[own] = np.asarray(self.values[rows])[samples[own] - rows.start]
        return replace(self, values=values, readings=None if self.readings is None else self.readings[samples])

    def batches(self, rows: slice) -> Iterator[slice]:
        """Split these rows into slices that fit in memory."""
        step = max(1, _CHUNK_VALUES // (self.antennas * max(self.values.shape[1:])))
        return (slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step))

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each batch's rows and its values in double precision."""
        for rows in self.batches(slice(0, self.samples)):
            yield rows, np.asarray(self.values[rows], dtype=np.complex128)


def _with_a_field_for_each_kind(cls: type[T]) -> type[T]:
    """Add a keyword-only field, named after its table, for each kind of reading that the class does not list."""
    for name in (name for name in TABLES if name not in cls.__annotations__):
        cls.__annotations__[name] = np.ndarray | None
        setattr(cls, name, field(default=None, kw_only=True))
    return cls


@dataclass(frozen=True)
@_with_a_field_for_each_kind
class Dataset:
    """A set of samples, as every station heard them. A sample is one transmission of one device.

    :meth:`from_array` makes one from CSI, and :func:`open_dataset` from a file. In every table of (sample, station),
    NaN marks a link that was not heard. Readings may be mixed with each other, and with channels.

    Parameters
    ----------
    stations : tuple of StationData
        Each station's channels. Give ``()`` if there are only tables or impulse responses.
    positions : (sample, 2 or 3), optional
        The true positions. They serve to draw anchors and to score, and never to fit.
    station_positions : (station, 2 or 3), optional
        Where the stations are, for plots and the triangulation baseline. A fit takes its poses from ``poses=``.
    station_azimuths_deg : (station,), optional
        The direction in which each array's antenna number grows, anticlockwise from the x axis.
    timestamps : (sample,), optional
        Seconds from any origin, in any order, or NaN where unknown.
    tracks : (sample,), optional
        The device of each sample. Without it, all samples are of one device.
    frequencies_hz : (tone,), optional
        Says that the snapshots are tones at these frequencies, which may be absolute or relative to the carrier.
    rssi_dbm : (sample, station), optional
        Received powers, for stations that give no channels or give impulse responses.
    antenna_positions_m : (antenna, 3) or (station, antenna, 3), optional
        Each antenna's place: towards the array's front, to its left, and up.
    carrier_hz : float, optional
        Needed with the antennas' positions, unless ``frequencies_hz`` are absolute.
    ranges_m : (sample, station), optional
        Two-way ranges.
    arrival_times_s : (sample, station), optional
        Times of arrival on a clock that the stations share. Only their differences within a sample count.
    azimuths_deg, elevations_deg : (sample, station), optional
        Angles of arrival, from the array's front and from the horizon. Azimuths may run either way round.
    cir : (sample, station, antenna, tap), optional
        Impulse responses.
    tap_seconds : float, optional
        The time between their taps.
    walls : (wall, 2, 2), optional
        The two ends of each wall, for plots.
    floors : (sample,), optional
        The names of the true floors, for scoring. An empty name is unknown.
    range_differences_m : (sample, station), optional
        Time differences of arrival, as the station's range less that of its reference.
    references : int, (sample,) or (sample, station), optional
        The number of that reference station.
    lags_s : (sample, station), optional
        How much later than its sample's timestamp each link was read.
    odometry : (sample, 5), optional
        Each device's dead reckoning, as ``open_dataset(path, odometry=table)`` works it out.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> ranges = np.array([[5.0, 7.1, np.nan], [5.2, 6.9, 9.4]])
    >>> dataset = sk.Dataset((), ranges_m=ranges, timestamps=np.array([0.0, 0.5]))
    >>> dataset.samples, len(dataset.stations)
    (2, 3)
    """

    stations: tuple[StationData, ...]
    positions: np.ndarray | None = None
    station_positions: np.ndarray | None = None
    station_azimuths_deg: np.ndarray | None = None
    timestamps: np.ndarray | None = None
    tracks: np.ndarray | None = None
    frequencies_hz: np.ndarray | None = None
    rssi_dbm: np.ndarray | None = None
    antenna_positions_m: np.ndarray | None = None
    carrier_hz: float | None = None
    ranges_m: np.ndarray | None = None
    arrival_times_s: np.ndarray | None = None
    azimuths_deg: np.ndarray | None = None
    elevations_deg: np.ndarray | None = None
    cir: np.ndarray | None = None
    tap_seconds: float | None = None
    walls: np.ndarray | None = None
    floors: np.ndarray | None = None
    range_differences_m: np.ndarray | None = None
    references: np.ndarray | None = None
    lags_s: np.ndarray | None = None
    odometry: np.ndarray | None = None

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, table in self.tables.items():
            settle(name, as_readings(table, name))
        if self.cir is not None and not self.stations:
            taps = Dataset.from_array(self.cir).stations
            settle("stations", from_taps(taps, self.tap_seconds, self.rssi_dbm))
            settle("rssi_dbm", None)
        name = differences_among(self.tables)
        settle("references", as_references(self.references, self.tables[name], name) if name else None)
        if self.lags_s is not None:
            settle("lags_s", as_lags(self.lags_s))
        if self.tables:
            settle("stations", _reporting(self.stations, self.link_tables))
        if not self.stations:
            return
        if self.odometry is not None:
            settle("odometry", as_odometry(self.odometry, self.samples))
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

    @property
    def tables(self) -> dict[str, np.ndarray]:
        """The dataset's (sample, station) tables of readings, by name."""
        return {name: table for name in TABLES if (table := getattr(self, name)) is not None}

    @property
    def link_tables(self) -> dict[str, np.ndarray]:
        """The ``tables``, together with the references and the lags."""
        return {name: table for name in LINK_TABLES if (table := getattr(self, name)) is not None}

    @property
    def has_channels(self) -> bool:
        """Whether the stations have CSI or covariances, rather than only the readings in ``tables``."""
        return not (self.tables and isinstance(self.stations[0].values, Amplitudes))

    @classmethod
    def of_tables(cls, tables: dict[str, Any], names: list[str], **companions: Any) -> Self:
        """Build a dataset from tables of readings alone, for stations with these names."""
        stand_ins = (StationData(name, Amplitudes(np.empty((0, 0)), b)) for b, name in enumerate(names))
        return cls(tuple(stand_ins), **tables, **companions)

    @classmethod
    def from_array(
        cls,
        values: ArrayLike,
        kind: Kind | Table = "csi",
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
        if kind != "csi" and kind != "covariance":
            companions[kind] = np.asanyarray(values)
            return cls((), **companions)
        array = np.asarray(np.ma.filled(values, 0) if isinstance(values, np.ma.MaskedArray) else values)
        if array.ndim != 4 or 0 in array.shape:
            raise InputError(f"The {kind} has shape {array.shape}, but needs four axes: {_AXES[kind]}.")
        if array.dtype.kind not in "iufc":
            raise InputError(f"The {kind} holds values of type {array.dtype}, but needs numbers.")
        return cls(tuple(StationData(f"station {b}", array[:, b], kind) for b in range(array.shape[1])), **companions)


def samples_of(whole: Dataset, samples: np.ndarray) -> Dataset:
    """Return an in-memory copy of the dataset with only these samples."""
    names = ("positions", "timestamps", "tracks", "floors", "odometry", *LINK_TABLES)
    own = {name: values[samples] for name in names if (values := getattr(whole, name)) is not None}
    stations = tuple(station.taken(samples) for station in whole.stations) if whole.has_channels else whole.stations
    return replace(whole, stations=stations, cir=None, **own)


def _precision(values: Rows) -> np.dtype:
    return np.result_type(np.asarray(values[0:1]).dtype, np.complex64)


def _reporting(given: tuple[StationData, ...], tables: dict[str, np.ndarray]) -> tuple[StationData, ...]:
    """Return a station for each column of the tables, with its readings attached.

    Stations that were built from tables before, as in a copy of a dataset, keep their names.
    """
    has_channels = not all(isinstance(station.values, Amplitudes) for station in given)
    shape = (given[0].samples, len(given)) if has_channels else next(iter(tables.values())).shape
    if "rssi_dbm" in tables and given and (has_channels or len(given) != shape[1]):
        raise InputError("rssi_dbm stands in place of the stations. Give () for them, or None for rssi_dbm.")
    for name, table in tables.items():
        if table.shape != (shape[0], len(given) or shape[1]):
            raise InputError(f"{name} has shape {table.shape}, but the other data has {shape}: sample, station.")
    if not has_channels:
        levels, names = link_levels(tables), [s.name for s in given] or [f"station {b}" for b in range(shape[1])]
        given = tuple(StationData(name, Amplitudes(levels, b)) for b, name in enumerate(names))
    return tuple(replace(station, readings=readings_of(tables, b)) for b, station in enumerate(given))


def from_taps(
    stations: tuple[StationData, ...], tap_seconds: float | None, rssi_dbm: np.ndarray | None = None
) -> tuple[StationData, ...]:
    """Convert stations whose snapshots are the taps of impulse responses into stations with tones."""
    if tap_seconds is None or not 1e-12 <= tap_seconds <= 1e-4:
        raise InputError(
            f"tap_seconds is {tap_seconds}, but impulse responses need the time between two taps, such as 1e-9. "
            "Give it as a variable, or with --tap-seconds."
        )
    if rssi_dbm is not None and rssi_dbm.shape != (shape := (stations[0].samples, len(stations))):
        raise InputError(f"rssi_dbm has shape {rssi_dbm.shape}, but cir has {shape}: sample, station.")
    return tuple(
        replace(
            station,
            values=_Spectra(station.values, None if rssi_dbm is None else rssi_dbm[:, b]),
            frequencies_hz=even_tones(station.values.shape[2], 1 / tap_seconds),
        )
        for b, station in enumerate(stations)
    )


@dataclass(frozen=True)
class _Spectra:
    """A lazy view of impulse responses as CSI, lowest tone first, scaled to ``rssi_dbm`` if that is given."""

    taps: Rows
    rssi_dbm: np.ndarray | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.taps.shape

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        taps = np.asarray(self.taps[rows])
        csi = np.fft.fftshift(np.fft.fft(np.where(np.isnan(taps).all(axis=(1, 2), keepdims=True), 0, taps)), axes=2)
        if self.rssi_dbm is None:
            return csi
        return csi * np.nan_to_num(scales_to_power(csi, self.rssi_dbm[rows]))


@dataclass(frozen=True)
class Timeline:
    """When each sample was recorded, and by which device."""

    seconds: np.ndarray
    """The (sample,) timestamps, NaN where unknown."""
    tracks: np.ndarray
    """(sample,): the devices, numbered from 0."""
    odometry: np.ndarray | None = None
    """Each device's dead reckoning, as (sample, one of ``odometry.COLUMNS``)."""

    def __getitem__(self, which: np.ndarray | slice) -> "Timeline":
        return Timeline(
            self.seconds[which], self.tracks[which], None if self.odometry is None else self.odometry[which]
        )

    @property
    def order(self) -> np.ndarray:
        """The sample numbers, sorted by device and then by time."""
        return np.lexsort([self.seconds, self.tracks])

    @property
    def step_s(self) -> float | None:
        """The usual time from a device's sample to its next, or None if no device has two at different times."""
        order = self.order
        steps = np.diff(self.seconds[order])[np.diff(self.tracks[order]) == 0]
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else None

    @classmethod
    def of(cls, dataset: Dataset) -> Self | None:
        if dataset.timestamps is None:
            return None
        tracks = np.zeros(dataset.samples) if dataset.tracks is None else dataset.tracks
        return cls(
            np.asarray(dataset.timestamps, np.float64), np.unique(tracks, return_inverse=True)[1], dataset.odometry
        )
