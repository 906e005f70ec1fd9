"""Read a dataset from a table: a wide one, with a row a sample and a column a station, or else a log."""

import logging
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.companions import note_unused, read_timeline
from semikhorn_dist.io.importers.logs import import_log, log_columns
from semikhorn_dist.io.importers.reported import of_tables
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.options import SourceOptions, option_of
from semikhorn_dist.io.tables.columns import Columns, matches
from semikhorn_dist.io.tables.points import floor_names
from semikhorn_dist.io.tables.restarts import kept_apart, passes
from semikhorn_dist.io.tables.sheets import without_unit
from semikhorn_dist.readings import TABLES, differences_among

log = logging.getLogger(__name__)

OPTIONS = (
    *map(option_of, TABLES),
    *("reading", "references", "timestamps", "tracks", "positions", "floors", "columns", "window_ms"),
)
_OF_A_LOG = (
    "time, station and rssi, range, arrival_time or azimuth, as a log has. If it is a table with a column a station, "
    "name those, as in --rssi 'WAP*' or --ranges 'AP* RTT'. Otherwise it is of an unknown format"
)


def import_table(path: Path, options: SourceOptions) -> Dataset:
    patterns = {name: chosen for name in TABLES if (chosen := options.table(name)) and chosen != "none"}

    def choose(header: list[Any]) -> list[int]:
        return [*log_columns(header, options).values()] or (matches(header, wanted) if patterns else [])

    wanted = ",".join(patterns.values()) or _OF_A_LOG
    table = Columns(path, choose, wanted, options.columns, "--columns")
    if places := log_columns(table.header, options):
        if options.floors:
            raise InputError(f"--floors is for a wide table, but {table.source} is a log. Give them in --truth.")
        return import_log(table, {role: table.header[place] for role, place in places.items()}, options)
    if options.window_ms is not None:
        raise InputError(f"--window-ms is for a log, but {table.source} has a row for each sample. Drop the flag.")
    table.keep_blank_rows()
    dataset = _with_readings(table, patterns, options)

    def column(name: str, field: str, _: object) -> np.ndarray:
        if field == "timestamps":
            return table.times(name)
        table.use(name, "device")
        return table.labels(name)

    found, shape = {}, (dataset.samples,)
    for field in ("timestamps", "tracks"):
        if name := table.named(getattr(options, field), field):
            found[field] = Variable(getattr(options, field) or field, shape, partial(column, name, field))
    timestamps, tracks = read_timeline(Catalogue(table.source, [*found.values()]), options, dataset.samples)
    if timestamps is not None:
        devices = np.zeros(shape, int) if tracks is None else np.unique(tracks, return_inverse=True)[1]
        repeats = passes(timestamps, devices, devices, next(iter(dataset.tables.values())))
        timestamps = kept_apart(timestamps, repeats, table.lines, table.source)
    floors = None
    if options.floors:
        table.use(name := table.matching(options.floors, "--floors")[0], "true floor")
        floors = floor_names(table.labels(name))
    dataset = replace(dataset, positions=table.positions(options), timestamps=timestamps, tracks=tracks, floors=floors)
    lacking = {} if dataset.positions is None else {"floors": dataset.samples}
    note_unused(table.source, ((repr(name), name, dataset.samples) for name in table.unused), dataset, options, lacking)
    return dataset


def _with_readings(table: Columns, patterns: dict[str, str], options: SourceOptions) -> Dataset:
    """Build the dataset from a wide table. Columns of different kinds share a station if they share its name."""
    headings = {name: table.matching(chosen, options.flag_for(name)) for name, chosen in patterns.items()}
    owners = {name: own if [*headings] == ["rssi_dbm"] else _stations(own) for name, own in headings.items()}
    names = [*dict.fromkeys(station for own in owners.values() for station in own)]
    if len(every := [each for own in headings.values() for each in own]) > len({*every}):
        raise InputError(f"{table.source}: the column {max(every, key=every.count)!r} is named by two flags.")
    if len(owners) > 1 and len(names) == len(every):
        first, second, *_ = (own[0] for own in headings.values())
        raise InputError(
            f"{table.source}: the headings, such as {first!r} and {second!r}, do not show which columns are of one "
            "station. Give them its name, as in 'AP1 range' and 'AP1 rssi'."
        )
    tables = {}
    for name, own in headings.items():
        values = table.readings(own, name, options.marks)
        tables[name] = np.full((len(values), len(names)), np.nan)
        tables[name][:, [names.index(station) for station in owners[name]]] = values
    if name := differences_among(tables):
        tables[name], tables["references"] = _with_references(table, tables[name], names, options)
    return of_tables(tables, names, table.source, table.traced)


def _with_references(
    table: Columns, differences: np.ndarray, names: list[str], options: SourceOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Return the differences that have a reference station, and each sample's reference as an index of ``names``."""
    if not (column := table.named(options.references, "references")):
        raise InputError(
            f"{table.source} has differences of ranges. Name the column with each row's reference station by "
            "--references."
        )
    table.use(column, "reference")
    labels = table.references(column, names)
    if unknown := [str(label) for label in labels if label and label not in names]:
        raise InputError(
            f"{table.source}: the reference {unknown[0]!r} in the column {column!r} is none of the stations, which are "
            f"{', '.join(map(repr, names))}. Give that station a column too, with 0 or nothing in it."
        )
    references = np.array([names.index(label) if label else np.nan for label in labels])
    is_lacking = np.isnan(references)[:, None] & ~np.isnan(differences)
    if is_lacking.any():
        log.warning(f"{table.source}: {is_lacking.sum()} differences have no reference, and are left out.")
    if circular := np.count_nonzero(np.nan_to_num(differences)[references[:, None] == np.arange(len(names))]):
        log.warning(
            f"{table.source}: in {circular} rows the reference's own difference is not 0. Check that the column "
            f"{column!r} names the stations as their headings do."
        )
    return np.where(is_lacking, np.nan, differences), references


def _stations(headings: list[str]) -> list[str]:
    """Return the station in each heading, without the unit and the words that all share: AP1 for 'AP1 RTT(mm)'."""
    if len(headings) == 1:
        return ["station 0"]
    words = [re.split(r"([\s_]+)", without_unit(heading)) for heading in headings]
    before, after = (_shared([each[::way] for each in words]) for way in (1, -1))
    names = ["".join(each[before : len(each) - after]) for each in words]
    return names if all(names) and len({*names}) == len(names) else headings


def _shared(lists: list[list[str]]) -> int:
    """Return the number of leading words that all the lists share."""
    return next((place for place, words in enumerate(zip(*lists, strict=False)) if len({*words}) > 1), 0)
