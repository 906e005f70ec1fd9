"""Read what stations report of their links from a file's variables: powers, ranges, times of arrival and angles."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.axes import Layout, parse_axes
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.limits import check_station_shape
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.readings import TABLES, StrayReading, differences_among

log = logging.getLogger(__name__)


def of_variables(catalogue: Catalogue, found: dict[str, list[Variable]], options: SourceOptions) -> Dataset:
    """Build a dataset without channels. Each table is one (sample, station) variable, or a list for each station."""
    if options.bandwidth_mhz or options.frequencies_hz not in (None, "none"):
        raise InputError("Powers have no tones, and readings none. Drop --bandwidth-mhz and --frequencies-hz.")
    tables = read_tables(catalogue, found, options)
    variables, table = next(iter(found.values())), next(iter(tables.values()))
    if not options.axes and len(table) < table.shape[1] and variables[0].name not in TABLES:
        raise catalogue.doubt(
            f"needs --axes: {variables[0]} has more columns than rows", "Give --axes station,sample or sample,station."
        )
    one_each = len(variables) == table.shape[1] > 1
    names = [variables[b].name if one_each else f"station {b}" for b in range(table.shape[1])]
    return of_tables(tables, names, catalogue.source)


def beside_channels(
    catalogue: Catalogue, found: dict[str, list[Variable]], options: SourceOptions, shape: tuple[int, int]
) -> dict[str, Any]:
    """Read the tables beside the channels. --axes is not for them, so ``shape`` (samples, stations) orients them."""
    tables = read_tables(catalogue, found, replace(options, axes=None))
    return {name: table.T if table.shape != shape == table.T.shape else table for name, table in tables.items()}


def read_tables(
    catalogue: Catalogue, found: dict[str, list[Variable]], options: SourceOptions
) -> dict[str, np.ndarray]:
    tables = {}
    for name, variables in found.items():
        parts = [_table(catalogue, variable, options.axes) for variable in variables]
        if len({len(part) for part in parts}) > 1:
            raise catalogue.doubt(
                f"has {name} for different numbers of samples", "Write NaN where a station heard nothing."
            )
        table = np.hstack(parts)
        tables[name] = np.where(np.isin(table, options.marks), np.nan, table) if options.marks else table
    if differences_among(tables) and (options.references or catalogue.matching("references")):
        tables["references"] = catalogue.read(catalogue.select(options.references or "references", "--references")[0])
    if tables and (lags := catalogue.matching("lags_s")):
        tables["lags_s"] = _table(catalogue, lags[0], options.axes)
    return tables


def of_tables(
    tables: dict[str, np.ndarray],
    names: list[str],
    source: str,
    traced: Callable[[StrayReading], InputError] | None = None,
) -> Dataset:
    """Build a dataset from (sample, station) tables. ``traced`` makes an error that locates an impossible value."""
    check_station_shape((len(next(iter(tables.values()))), 1, 1), len(names), source)
    if _are_from_the_powers(tables):
        log.warning(
            f"{source}: the ranges are a function of the powers, so they were worked out and not measured. They are "
            "left out, which costs the positions nothing. To silence this, give --ranges none."
        )
        tables = {name: table for name, table in tables.items() if name != "ranges_m"}
    try:
        return Dataset.of_tables(tables, names)
    except StrayReading as stray:
        raise traced(stray) if traced else InputError(f"{source}: {stray}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _are_from_the_powers(tables: dict[str, np.ndarray]) -> bool:
    """Whether the ranges were computed from the powers: each station's powers recur, always with the same range."""
    if not tables.keys() >= {"ranges_m", "rssi_dbm"} or tables["ranges_m"].shape != tables["rssi_dbm"].shape:
        return False
    links = np.stack(
        np.broadcast_arrays(range(tables["ranges_m"].shape[1]), tables["rssi_dbm"], tables["ranges_m"]), -1
    )
    links = links[np.isfinite(links).all(axis=2)]
    stations, powers, pairs = (len(np.unique(links[:, :width], axis=0)) for width in (1, 2, 3))
    return 2 * stations < powers == pairs < len(links) / 2


def _table(catalogue: Catalogue, variable: Variable, axes: str | None) -> np.ndarray:
    """A variable as (sample, station)."""
    is_list = sum(size > 1 for size in variable.shape) <= 1
    roles = parse_axes(axes or "sample,station")
    if not all(role in ("sample", "station", "_") or role.isdecimal() for role in roles):
        raise InputError(f"--axes is {axes}, but powers and readings have only the axes sample and station.")
    if len(variable.shape) < 2 or (is_list and catalogue.from_matlab and not axes):
        check_station_shape((max(variable.shape, default=1), 1, 1), 1, f"{catalogue.source}: {variable}")
        return catalogue.read(variable).reshape(-1, 1)
    layout = Layout.of(variable, roles, "csi", catalogue)
    check_station_shape(layout.shape, layout.stations, f"{catalogue.source}: {variable}", "Check --axes.")
    picks = tuple(slice(int(role), int(role) + 1) if role.isdecimal() else slice(None) for role in roles)
    values = catalogue.read(variable, picks[: len(variable.shape)])
    return np.moveaxis(values, roles.index("sample"), 0).reshape(layout.shape[0], -1)
