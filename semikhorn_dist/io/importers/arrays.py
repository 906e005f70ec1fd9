"""A dataset from the variables of a NumPy, MATLAB or HDF5 file."""

import logging
import math

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.axes import Layout, StationView
from semikhorn_dist.io.importers.inference import Channels, find_channels
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.limits import check_station_shape
from semikhorn_dist.io.options import SourceOptions

log = logging.getLogger(__name__)

OPTIONS = ("csi", "covariance", "axes", "positions", "station_positions")


def import_arrays(catalogue: Catalogue, options: SourceOptions) -> Dataset:
    channels = find_channels(catalogue, options)
    stations = _stations(catalogue, channels)
    samples = stations[0].samples
    positions = _coordinates(catalogue, options.positions, "positions", samples)
    if positions is None and options.positions is None:
        for variable in catalogue.variables:
            if variable not in channels.variables and _holds_coordinates(variable, samples):
                log.warning(f"If {variable} holds the true positions, give --positions {variable.name}.")
    return Dataset(
        stations,
        positions,
        _coordinates(catalogue, options.station_positions, "station_positions", len(stations)),
    )


def _stations(catalogue: Catalogue, channels: Channels) -> tuple[StationData, ...]:
    layouts = [Layout.of(variable, channels.roles, channels.kind, catalogue) for variable in channels.variables]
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
    """(count, 2 or 3) from a variable that is either way round, or that holds x + jy."""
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
