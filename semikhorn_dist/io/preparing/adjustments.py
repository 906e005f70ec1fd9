"""The options that apply to a dataset of any format, once it is open."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, Rows, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.io.options import SourceOptions, for_each_station
from semikhorn_dist.io.tables.odometry import read_odometry
from semikhorn_dist.readings import READINGS

OPTIONS = ("array_rows", "by_column", "polarisations", "unheard", "carrier_ghz", "position_scale", "odometry")
OPTIONAL = ("positions", "timestamps", "tracks", "frequencies_hz", "antenna_positions_m", "odometry", *READINGS)
"""The fields that the option of the same name leaves out, when it is "none"."""


def adjusted(dataset: Dataset, options: SourceOptions) -> Dataset:
    left_out: dict[str, Any] = {name: None for name in OPTIONAL if options.table(name) == "none"}
    dataset = without_tables(dataset, left_out.keys() & dataset.tables.keys())
    dataset, planar = (
        _scaled(replace(dataset, **left_out), options.position_scale),
        options.array_rows or options.polarisations is not None,
    )
    dataset = with_odometry(dataset, options)
    if options.by_column and not options.array_rows:
        raise InputError("--by-column needs --array-rows, the number of antennas in a column.")
    if not dataset.has_channels:
        if planar:
            raise InputError("Powers have no antennas, and readings none. Drop --array-rows and --polarisations.")
        return dataset
    stations = tuple(_with_carrier(station, options) for station in dataset.stations)
    if options.frequencies_hz == "none" and not options.bandwidth_mhz:
        stations = tuple(replace(station, frequencies_hz=None) for station in stations)
    if options.marks:
        stations = tuple(replace(station, values=_Unmarked(station.values, options.marks)) for station in stations)
    if planar:
        rows = for_each_station(options.array_rows or "1", len(stations), "--array-rows", int, "2")
        stations = tuple(_planar(station, count, options) for station, count in zip(stations, rows, strict=True))
    # The stations keep their own antenna positions, which --by-column may have reordered.
    shared = None if options.by_column else dataset.antenna_positions_m
    return replace(dataset, stations=stations, antenna_positions_m=shared)


def with_odometry(dataset: Dataset, options: SourceOptions) -> Dataset:
    if options.odometry is None or options.odometry == "none":
        return dataset
    return replace(dataset, odometry=read_odometry(Path(options.odometry), dataset))


def without_tables(dataset: Dataset, names: set[str]) -> Dataset:
    if not names:
        return dataset
    if not (dataset.has_channels or dataset.tables.keys() - names):
        raise InputError("The flags leave out all that the data holds.")
    blank: dict[str, Any] = dict.fromkeys(names)
    return replace(dataset, stations=tuple(replace(s, readings=None) for s in dataset.stations), **blank)


def _scaled(dataset: Dataset, scale: float | None) -> Dataset:
    if scale is None:
        return dataset
    if dataset.positions is None or not 0 < scale < np.inf:
        raise InputError(
            f"--position-scale is {scale:g}, but needs true positions from --positions, and to be above 0."
        )
    return replace(dataset, positions=scale * dataset.positions)


def _with_carrier(station: StationData, options: SourceOptions) -> StationData:
    if options.antenna_positions_m == "none" or station.antenna_positions_m is None:
        return replace(station, antenna_positions_m=None)
    if options.carrier_ghz is None:
        # Keep the carrier explicitly, since the tones that implied it may yet be left out.
        return replace(station, carrier_hz=LIGHT_M_PER_S / station.wavelength_m)
    if not 0.01 <= options.carrier_ghz <= 1000:
        raise InputError(f"--carrier-ghz is {options.carrier_ghz:g}, but must lie from 0.01 to 1,000 GHz.")
    return replace(station, carrier_hz=1e9 * options.carrier_ghz)


def _planar(station: StationData, rows: int, options: SourceOptions) -> StationData:
    """Declare the station's array as planar. Each polarisation is a panel, whose rows follow the previous one's."""
    on_own_axis = re.search("polari[sz]ation", (options.axes or "").lower())
    panels = station.array_rows if on_own_axis else 1 if options.polarisations is None else options.polarisations
    if panels < 1 or station.antennas % panels:
        raise InputError(
            f"--polarisations is {panels}, but must divide the {station.antennas} antennas of {station.name!r}."
        )
    if rows < 1 or station.antennas // panels % rows:
        raise InputError(
            f"--array-rows is {rows}, but must divide the {station.antennas // panels} antennas of {station.name!r}."
        )
    order = np.arange(station.antennas).reshape(panels, -1, rows).swapaxes(1, 2).ravel()
    if options.by_column:
        places = None if station.antenna_positions_m is None else station.antenna_positions_m[order]
        station = replace(station, values=_Renumbered(station, order), antenna_positions_m=places)
    return replace(station, array_rows=panels * rows if panels * rows < station.antennas else 1)


@dataclass(frozen=True)
class _Unmarked:
    """A station's values, with zeros for each sample that holds nothing but marks for unheard."""

    values: Rows
    marks: list[float]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        values = np.asarray(self.values[rows])
        marked = np.any([np.isnan(values) if np.isnan(mark) else values.real == mark for mark in self.marks], axis=0)
        return np.where(marked.all(axis=(1, 2), keepdims=True), 0, values)


@dataclass(frozen=True)
class _Renumbered:
    """A station's values with its antennas in another order."""

    station: StationData
    order: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.station.values.shape

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        values = np.asarray(self.station.values[rows])[:, self.order]
        return values[:, :, self.order] if self.station.kind == "covariance" else values
