"""Line new data's stations up with those of a fit. Names of their own count before their order."""

import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.job import Job, StationShape

log = logging.getLogger(__name__)


def aligned(dataset: Dataset, job: Job) -> Dataset:
    """A scan lists only the stations that it heard, so a table may lack some of the fit's and have others."""
    places = {station.name: place for place, station in enumerate(dataset.stations)}
    fitted = {
        station.number: station.name for station in job.stations if not re.fullmatch(r"station \d+", station.name)
    }
    found = {number: places[name] for number, name in fitted.items() if name in places}
    distinct = len(places) == len(dataset.stations) and len({*fitted.values()}) == len(job.stations)
    if not (found and distinct):
        return dataset
    if not dataset.has_channels:
        return _aligned_tables(dataset, job, found)
    if len(found) == len(fitted):
        # A station that the fit left out is not read, so any may stand in its place.
        order = [found.get(b, 0) for b in range(job.dataset_stations)]
        tables: dict[str, Any] = {name: table[:, order] for name, table in dataset.tables.items()}
        return replace(dataset, stations=tuple(dataset.stations[b] for b in order), **tables)
    if moved := [fitted[number] for number, place in found.items() if number != place]:
        missing = next(name for name in fitted.values() if name not in places)
        raise InputError(
            f"The new data lacks the station {missing!r}, and has {moved[0]!r} in another place than the fit."
        )
    return dataset


def extended(dataset: Dataset, job: Job) -> Dataset:
    """With the fit's stations in their places, silent where the data lacks them, and the others after them."""
    places, shapes = {s.name: place for place, s in enumerate(dataset.stations)}, {s.number: s for s in job.stations}
    named = {b: s.name for b, s in shapes.items() if not re.fullmatch(r"station \d+", s.name)}
    if not (places.keys() & {*named.values()} and len(places) == len(dataset.stations)):
        if len(dataset.stations) < job.dataset_stations:
            raise InputError(
                f"The new data has {len(dataset.stations)} stations, but the chart has {job.dataset_stations}, and no "
                "names tell which are gone. Keep their places, and mark them as not heard."
            )
        return dataset
    order = [places.pop(shapes[b].name, -1) if b in shapes else -1 for b in range(job.dataset_stations)] + [
        *places.values()
    ]
    tables: dict[str, Any] = {
        name: np.where(np.array(order) < 0, np.nan, table[:, order]) for name, table in dataset.tables.items()
    }
    stations = (
        dataset.stations[place] if place >= 0 else _silent(dataset, b, shapes.get(b)) for b, place in enumerate(order)
    )
    layout: dict[str, Any] = dict.fromkeys(
        ("frequencies_hz", "antenna_positions_m", "station_positions", "station_azimuths_deg")
    )
    return replace(dataset, stations=tuple(stations), **tables, **layout)


def _silent(dataset: Dataset, number: int, shape: StationShape | None) -> StationData:
    name = shape.name if shape else f"station {number}"
    if not dataset.has_channels:
        return replace(dataset.stations[0], name=name)
    sizes = (shape.antennas, shape.snapshots or shape.antennas) if shape else (1, 1)
    zeros = np.broadcast_to(np.complex64(0), (dataset.samples, *sizes))
    return StationData(name, zeros, "covariance" if shape and not shape.snapshots else "csi")


def _aligned_tables(dataset: Dataset, job: Job, found: dict[int, int]) -> Dataset:
    tables = {}
    for name, given in dataset.tables.items():
        tables[name] = np.full((len(given), job.dataset_stations), np.nan, given.dtype)
        tables[name][:, [*found]] = given[:, [*found.values()]]
    if missing := len(job.stations) - len(found):
        log.warning(f"The new data has no column for {missing} of the fit's stations. They count as not heard.")
    if (others := len(dataset.stations) - len(found)) > job.dataset_stations - len(job.stations):
        log.warning(f"{others} stations of the new data were not in the fit, and are left out.")
    names = {station.number: station.name for station in job.stations}
    called = [names.get(b, f"station {b}") for b in range(job.dataset_stations)]
    return Dataset.of_tables(tables, called, timestamps=dataset.timestamps, tracks=dataset.tracks)
