"""A dataset of received powers, from a variable or from a table with a column a station."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.axes import Layout, parse_axes
from semikhorn_dist.io.importers.companions import read_timeline
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.limits import check_station_shape
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.tables.columns import Columns
from semikhorn_dist.readings import Amplitudes

TABLE_OPTIONS = ("rssi", "timestamps", "tracks", "positions")


def powers_of_variables(catalogue: Catalogue, variables: list[Variable], options: SourceOptions) -> Dataset:
    """One variable of (sample, station), or a list for each station."""
    if options.bandwidth_mhz or options.frequencies_hz not in (None, "none"):
        raise InputError("Powers have no tones. Drop --bandwidth-mhz and --frequencies-hz.")
    tables = [_table(catalogue, variable, options.axes) for variable in variables]
    if len({len(table) for table in tables}) > 1:
        raise catalogue.doubt("has powers for different numbers of samples", "Write NaN where a station heard nothing.")
    powers = np.hstack(tables)
    if not options.axes and len(powers) < powers.shape[1] and variables[0].name != "rssi_dbm":
        raise catalogue.doubt(
            f"needs --axes: {variables[0]} has more columns than rows", "Give --axes station,sample or sample,station."
        )
    one_each = len(variables) == powers.shape[1] > 1
    names = [variables[b].name if one_each else f"station {b}" for b in range(powers.shape[1])]
    return _dataset(powers, names, catalogue.source, options.unheard)


def import_table(path: Path, options: SourceOptions) -> Dataset:
    """Each row is a sample, and each column that ``--rssi`` names is a station."""
    if options.rssi in (None, "none"):
        raise InputError(
            f"{path} is a table, or of an unknown format. Name its columns of powers, as in --rssi 'WAP*'."
        )
    table = Columns(path, options.rssi or "")
    dataset = _dataset(table.numbers(table.chosen), table.chosen, table.source, options.unheard)

    def column(name: str, field: str, _: object) -> np.ndarray:
        return table.times(name) if field == "timestamps" else table.labels(name)

    found, shape = {}, (dataset.samples,)
    for field in ("timestamps", "tracks"):
        if name := table.named(getattr(options, field), field):
            found[field] = Variable(getattr(options, field) or field, shape, partial(column, name, field))
    timestamps, tracks = read_timeline(Catalogue(table.source, [*found.values()]), options, dataset.samples)
    return replace(dataset, positions=_positions(table, options.positions), timestamps=timestamps, tracks=tracks)


def _table(catalogue: Catalogue, variable: Variable, axes: str | None) -> np.ndarray:
    """A variable as (sample, station)."""
    is_list = sum(size > 1 for size in variable.shape) <= 1
    roles = parse_axes(axes or "sample,station")
    if not all(role in ("sample", "station", "_") or role.isdecimal() for role in roles):
        raise InputError(f"--axes is {axes}, but powers have only the axes sample and station.")
    if len(variable.shape) < 2 or (is_list and catalogue.from_matlab and not axes):
        check_station_shape((max(variable.shape, default=1), 1, 1), 1, f"{catalogue.source}: {variable}")
        return catalogue.read(variable).reshape(-1, 1)
    layout = Layout.of(variable, roles, "csi", catalogue)
    check_station_shape(layout.shape, layout.stations, f"{catalogue.source}: {variable}", "Check --axes.")
    picks = tuple(slice(int(role), int(role) + 1) if role.isdecimal() else slice(None) for role in roles)
    values = catalogue.read(variable, picks[: len(variable.shape)])
    return np.moveaxis(values, roles.index("sample"), 0).reshape(layout.shape[0], -1)


def _dataset(powers: np.ndarray, names: list[str], source: str, unheard: float | None) -> Dataset:
    check_station_shape((len(powers), 1, 1), len(names), source)
    if unheard is not None:
        powers = np.where(powers == unheard, np.nan, powers)
    try:
        return Dataset(tuple(StationData(name, Amplitudes(powers, b)) for b, name in enumerate(names)), rssi_dbm=powers)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _positions(table: Columns, chosen: str | None) -> np.ndarray | None:
    if chosen in (None, "none"):
        return None
    names = table.matching(chosen or "", "--positions")
    if len(names) not in (2, 3):
        raise InputError(f"--positions is {chosen!r}, but must name 2 or 3 columns of {table.source}, such as x,y.")
    return table.numbers(names)
