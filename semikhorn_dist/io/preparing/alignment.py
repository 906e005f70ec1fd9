"""Match the stations of new data to those of a fit: by name if both have names, and otherwise by order."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from os.path import commonprefix
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.names import without_punctuation
from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.readings import in_columns

log = logging.getLogger(__name__)


def aligned(dataset: Dataset, job: Job) -> Dataset:
    """Return the dataset with just the fit's stations, in the fit's order.

    A scan lists only the stations that it heard, so a table may lack some of the fit's and have others.
    """
    fitted = {station.number: station.name for station in job.stations}
    if not (found := _found_by_name(dataset, job)):
        return dataset
    if not dataset.has_channels:
        return _aligned_tables(dataset, job, found)
    if len(found) == len(fitted):
        # A station that the fit left out is not read, so any may stand in its place.
        order = [found.get(b, 0) for b in range(job.dataset_stations)]
        tables: dict[str, Any] = in_columns(dataset.link_tables, order)
        return replace(dataset, stations=tuple(dataset.stations[b] for b in order), **tables)
    missing = next(name for number, name in fitted.items() if number not in found)
    raise InputError(
        f"The new data lacks the station {missing!r}. Give it that name, or zeros under that name if it heard nothing."
    )


def extended(dataset: Dataset, job: Job) -> Dataset:
    """Return the dataset with the fit's stations first, silent where the data lacks them, and then any new ones."""
    shapes = {station.number: station for station in job.stations}
    if not (found := _found_by_name(dataset, job)):
        if len(dataset.stations) < job.dataset_stations:
            raise InputError(
                f"The new data has {len(dataset.stations)} stations, but the chart has {job.dataset_stations}, and no "
                "names tell which are gone. Keep their places, and mark them as not heard."
            )
        return dataset
    order = [found.get(b, -1) for b in range(job.dataset_stations)]
    order += sorted({*range(len(dataset.stations))} - {*order})
    tables: dict[str, Any] = in_columns(dataset.link_tables, order)
    stations = (
        dataset.stations[place] if place >= 0 else _silent(dataset, b, shapes.get(b)) for b, place in enumerate(order)
    )
    layout: dict[str, Any] = dict.fromkeys(
        ("frequencies_hz", "antenna_positions_m", "station_positions", "station_azimuths_deg")
    )
    return replace(dataset, stations=tuple(stations), **tables, **layout)


def are_named(names: list[str]) -> bool:
    return len({*names}) == len(names) and not all(re.fullmatch(r"station \d+", name) for name in names)


def _found_by_name(dataset: Dataset, job: Job) -> dict[int, int]:
    """Map each fitted station's number to its index in the data, by name. Empty if either side has no names."""
    fitted, given = [s.name for s in job.stations], [s.name for s in dataset.stations]
    if not (are_named(fitted) and are_named(given)):
        return {}
    matches = [
        {shape.number: places[name] for shape, name in zip(job.stations, old, strict=True) if name in places}
        if len({*old}) == len(old) and len(places := {name: place for place, name in enumerate(new)}) == len(new)
        else {}
        for old, new in zip(_spellings(fitted), _spellings(given), strict=True)
    ]
    if found := max(matches[:-1], key=len):
        return found
    if len(found := matches[-1]) < max(len(fitted), len(given)):
        raise InputError(
            f"None of the new data's stations, such as {given[0]!r}, has a name of the fit's, such as {fitted[0]!r}. "
            "Name them alike."
        )
    log.warning(
        f"The stations have other names than in the fit, so {given[found[job.stations[0].number]]!r} is taken for "
        f"{fitted[0]!r}, and so on. If that is wrong, so are the positions: name them alike."
    )
    return found


def _spellings(names: list[str]) -> Iterator[list[str]]:
    """Yield the names in ever looser forms: as given, without punctuation, and without a common prefix or suffix.

    The last form drops, for example, a date in the names of files.
    """
    yield names
    yield (names := [*map(without_punctuation, names)])
    start, end = (len(commonprefix([name[::way] for name in names])) for way in (1, -1))  # noqa: RUF071
    yield [name[start : len(name) - end] for name in names]


def _silent(dataset: Dataset, number: int, shape: StationShape | None) -> StationData:
    name = shape.name if shape else f"station {number}"
    if not dataset.has_channels:
        return replace(dataset.stations[0], name=name)
    sizes = (shape.antennas, shape.snapshots or shape.antennas) if shape else (1, 1)
    zeros = np.broadcast_to(np.complex64(0), (dataset.samples, *sizes))
    return StationData(name, zeros, "covariance" if shape and not shape.snapshots else "csi")


def _aligned_tables(dataset: Dataset, job: Job, found: dict[int, int]) -> Dataset:
    tables = in_columns(dataset.link_tables, [found.get(b, -1) for b in range(job.dataset_stations)])
    if missing := len(job.stations) - len(found):
        log.warning(f"The new data has no column for {missing} of the fit's stations. They count as not heard.")
    if (others := len(dataset.stations) - len(found)) > job.dataset_stations - len(job.stations):
        log.warning(f"{others} stations of the new data were not in the fit, and are left out.")
    names = {station.number: station.name for station in job.stations}
    called = [names.get(b, f"station {b}") for b in range(job.dataset_stations)]
    timeline = {name: getattr(dataset, name) for name in ("timestamps", "tracks", "odometry")}
    return Dataset.of_tables(tables, called, **timeline)
