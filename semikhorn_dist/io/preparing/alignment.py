"""Line new data's stations up with those of a fit. Names of their own count before their order."""

import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.job import Job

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
