"""Line new data's stations up with those of a fit. Names of their own count before their order."""

import logging
import re
from dataclasses import replace

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.readings import Amplitudes

log = logging.getLogger(__name__)


def aligned(dataset: Dataset, job: Job) -> Dataset:
    """A scan lists only the stations that it heard, so powers may lack some of the fit's and have others."""
    places = {station.name: place for place, station in enumerate(dataset.stations)}
    fitted = {
        station.number: station.name for station in job.stations if not re.fullmatch(r"station \d+", station.name)
    }
    found = {number: places[name] for number, name in fitted.items() if name in places}
    distinct = len(places) == len(dataset.stations) and len({*fitted.values()}) == len(job.stations)
    if not (found and distinct):
        return dataset
    if dataset.rssi_dbm is not None:
        return _aligned_powers(dataset, dataset.rssi_dbm, job, found)
    if len(found) == len(fitted):
        # A station that the fit left out is not read, so any may stand in its place.
        return replace(dataset, stations=tuple(dataset.stations[found.get(b, 0)] for b in range(job.dataset_stations)))
    if moved := [fitted[number] for number, place in found.items() if number != place]:
        missing = next(name for name in fitted.values() if name not in places)
        raise InputError(
            f"The new data lacks the station {missing!r}, and has {moved[0]!r} in another place than the fit."
        )
    return dataset


def _aligned_powers(dataset: Dataset, given: np.ndarray, job: Job, found: dict[int, int]) -> Dataset:
    powers = np.full((len(given), job.dataset_stations), np.nan, given.dtype)
    powers[:, [*found]] = given[:, [*found.values()]]
    if missing := len(job.stations) - len(found):
        log.warning(f"The new data has no column for {missing} of the fit's stations. They count as not heard.")
    if (others := given.shape[1] - len(found)) > job.dataset_stations - len(job.stations):
        log.warning(f"{others} stations of the new data were not in the fit, and are left out.")
    names = {station.number: station.name for station in job.stations}
    stations = (StationData(names.get(b, f"station {b}"), Amplitudes(powers, b)) for b in range(job.dataset_stations))
    return replace(dataset, stations=tuple(stations), rssi_dbm=powers)
