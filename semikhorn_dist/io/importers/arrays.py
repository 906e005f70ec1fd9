"""A dataset from the variables of a NumPy, MATLAB or HDF5 file."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from semikhorn_dist.data import Dataset, StationData, from_taps
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.axes import Layout, StationView
from semikhorn_dist.io.importers.companions import note_unused, read_companion, read_timeline, tuned_dataset
from semikhorn_dist.io.importers.inference import Channels, find_channels, find_reported, has_taps
from semikhorn_dist.io.importers.reported import beside_channels, of_variables
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.limits import check_station_shape
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.readings import LINK_TABLES, READINGS, as_frequencies, even_tones

log = logging.getLogger(__name__)

OPTIONS = (
    *("csi", "covariance", "rssi", "axes", "positions", "station_positions"),
    *("timestamps", "tracks", "frequencies_hz", "bandwidth_mhz", "antenna_positions_m"),
    *("cir", "tap_seconds", "references", "reading", *READINGS),
)


def import_arrays(catalogue: Catalogue, options: SourceOptions) -> Dataset:
    reported, has_channels = find_reported(catalogue, options)
    used = [variable for own in reported.values() for variable in own]
    if has_channels:
        channels = find_channels(catalogue, options)
        dataset, used = _with_channels(catalogue, channels, reported, options), used + channels.variables
    else:
        dataset = of_variables(catalogue, reported, options)
    positions = _coordinates(catalogue, options.positions, "positions", dataset.samples)
    if positions is None and options.positions is None:
        for variable in catalogue.variables:
            if (
                variable not in used
                and variable.name not in LINK_TABLES
                and _holds_coordinates(variable, dataset.samples)
            ):
                log.warning(f"If {variable} holds the true positions, give --positions {variable.name}.")
    timestamps, tracks = read_timeline(catalogue, options, dataset.samples)
    sites = _coordinates(catalogue, options.station_positions, "station_positions", len(dataset.stations))
    dataset = replace(dataset, positions=positions, station_positions=sites, timestamps=timestamps, tracks=tracks)
    first, present = dataset.stations[0], ((str(v), v.name, math.prod(v.shape)) for v in catalogue.variables)
    lacks_tones = dataset.has_channels and first.kind == "csi" and first.frequencies_hz is None
    lacking = {"frequencies_hz": first.values.shape[2]} if lacks_tones else {}
    note_unused(catalogue.source, present, dataset, options, lacking)
    return dataset


def _with_channels(
    catalogue: Catalogue, channels: Channels, reported: dict[str, list[Variable]], options: SourceOptions
) -> Dataset:
    layouts = [Layout.of(variable, channels.roles, channels.kind, catalogue) for variable in channels.variables]
    stations = _stations(catalogue, channels, layouts)
    tables = beside_channels(catalogue, reported, options, (stations[0].samples, len(stations)))
    if has_taps(catalogue, options):
        if options.bandwidth_mhz or channels.kind != "csi" or {"tone", "time"} & {*channels.roles}:
            raise InputError("Impulse responses have taps, and neither tones nor covariances. Check the flags.")
        seconds, powers = _tap_seconds(catalogue, options), tables.pop("rssi_dbm", None)
        dataset = Dataset(from_taps(stations, seconds, powers), tap_seconds=seconds)
    else:
        dataset = _with_tones(stations, catalogue, layouts, options)
    return replace(_with_arrays(dataset, catalogue, options), **tables)


def _tap_seconds(catalogue: Catalogue, options: SourceOptions) -> float | None:
    def number(values: np.ndarray) -> float:
        if values.size != 1 or values.dtype.kind not in "iuf":
            raise InputError("tap_seconds must be one number.")
        return float(values.item())

    try:
        return float(options.tap_seconds or "")
    except ValueError:
        return read_companion(catalogue, options, "tap_seconds", number)


def _with_tones(
    stations: tuple[StationData, ...], catalogue: Catalogue, layouts: list[Layout], options: SourceOptions
) -> Dataset:
    def tuned(frequencies: Callable[[int], np.ndarray]) -> Dataset:
        """Return the dataset with its tones. ``frequencies`` gives their Hz from a station's number of tones."""
        tones = [each for layout in layouts for each in [layout.tones] * layout.stations]
        return tuned_dataset(stations, [frequencies(each.max() + 1)[each] for each in tones])

    if bandwidth := options.bandwidth_mhz:
        return tuned(lambda count: even_tones(count, 1e6 * bandwidth))
    found = read_companion(catalogue, options, "frequencies_hz", lambda hertz: tuned(partial(as_frequencies, hertz)))
    return found or Dataset(stations)


def _with_arrays(dataset: Dataset, catalogue: Catalogue, options: SourceOptions) -> Dataset:
    def declared(positions: np.ndarray) -> Dataset:
        # MATLAB's habit is to put the station last.
        is_last = positions.ndim == 3 and positions.shape[1] == 3 != positions.shape[2] == len(dataset.stations)
        found = replace(dataset, antenna_positions_m=np.moveaxis(positions, 2, 0) if is_last else positions)
        if not options.carrier_ghz and any(np.isnan(station.wavelength_m) for station in found.stations):
            raise InputError("The antennas' positions need the carrier: give --carrier-ghz, or absolute frequencies.")
        return found

    return read_companion(catalogue, options, "antenna_positions_m", declared) or dataset


def _stations(catalogue: Catalogue, channels: Channels, layouts: list[Layout]) -> tuple[StationData, ...]:
    count = sum(layout.stations for layout in layouts)
    stations: list[StationData] = []
    for variable, layout in zip(channels.variables, layouts, strict=True):
        remedy = f"Its axes were read as {','.join(channels.roles)}; if they are not, give --axes."
        check_station_shape(layout.shape, count, f"{catalogue.source}: {variable}", remedy)
        if layout.shape[0] != layouts[0].shape[0]:
            raise InputError(
                f"{catalogue.source}: {variable} has {layout.shape[0]} samples, but {channels.variables[0]} "
                f"has {layouts[0].shape[0]}. Give every station the same samples, with zeros where it heard "
                "nothing."
            )
        for station in range(layout.stations):
            name = variable.name if len(layouts) == count > 1 else f"station {len(stations)}"
            view = StationView(catalogue, variable, layout, station)
            stations.append(StationData(name, view, channels.kind, layout.array_rows))
    if count > stations[0].samples:
        log.warning(f"{catalogue.source} has {count} stations and only {stations[0].samples} samples. {remedy}")
    return tuple(stations)


def _holds_coordinates(variable: Variable, count: int) -> bool:
    sizes = sorted(size for size in variable.shape if size != 1)
    return not variable.refusal and any(sizes == sorted({1: [d]}.get(count, [count, d])) for d in (2, 3))


def _coordinates(catalogue: Catalogue, chosen: str | None, standard: str, count: int) -> np.ndarray | None:
    """Read (count, 2 or 3) coordinates from a variable that is either way round, or that holds x + jy."""
    if chosen == "none" or (chosen is None and not catalogue.matching(standard)):
        return None
    flag, name = f"--{standard.replace('_', '-')}", chosen or standard
    transposed = name.endswith(".T") and not catalogue.matching(name)
    variable, *others = catalogue.select(name.removesuffix(".T") if transposed else name, flag)
    is_list = math.prod(variable.shape) == count == max(variable.shape, default=1)
    values = catalogue.read(variable) if is_list or _holds_coordinates(variable, count) else None
    if others or values is None or np.iscomplexobj(values) != is_list:
        raise catalogue.doubt(
            f"has {count} {'samples' if standard == 'positions' else 'stations'}, so {name} must be one real "
            f"array of {count} × 2 or 3, either way round",
            f"Check --axes, or name another variable with {flag}, or give {flag} none.",
        )
    if is_list:
        return np.column_stack([values.real.ravel(), values.imag.ravel()]).astype(np.float64)
    table = np.atleast_2d(values.squeeze()).astype(np.float64)
    if table.shape == (count, count) and name != standard and not transposed:
        log.warning(f"Reading each row of {variable} as one position. For columns, give {flag} {name}.T.")
    return table.T if len(table) != count or (transposed and table.shape[1] == count) else table
