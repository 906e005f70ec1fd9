"""Judge from some of the new samples whether each fitted station has restarted, moved or died."""

import math
from copy import copy

import numpy as np

from semikhorn_dist import constants
from semikhorn_dist.constants import WATCH
from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.library.model import Model
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.solver.assess.watch import Changes
from semikhorn_dist.station.observing.observer import observe
from semikhorn_dist.station.observing.recalibration import new_response, recalibrated, shifted
from semikhorn_dist.station.signal.aperture import Aperture

_PROBES = 400
"""The number of new samples that are examined, which is enough to calibrate an array and to judge it."""


def reviewed(model: Model, stations: list[StationData]) -> tuple[Model, Changes]:
    """Return the model with restarted arrays recalibrated, and the most serious change of each station."""
    probes = _probes(stations)
    model, restarted = copy(model), []
    model.observers = list(model.observers)
    for b, (observer, probe) in enumerate(zip(model.observers, probes, strict=True)):
        references, distance = model.comparer.references_of(b)
        if distance and (response := new_response(observer, probe)) is not None:
            model.observers[b] = recalibrated(observer, probe, response, references, distance)
            restarted.append(b)
    mended, ignored = np.isin(np.arange(len(probes)), restarted), None
    known: Changes = {}
    # Repeat without the stations that are found to have changed, or their error would leak into the others' direction
    # shifts.
    while restarted and ignored != tuple(sorted(known)):
        _align(model, probes, mended, ignored := tuple(sorted(known)))
        known = model.watched(probes, None, known)[1]
    known = known if restarted else model.watched(probes)[1]
    # An array that is still not uniform has been altered. Whether a station has died is judged on all samples.
    changes: Changes = dict.fromkeys(restarted, "restarted")
    changes |= {b: "moved" for b, kind in known.items() if kind != "died"}
    changes |= {b: kind for b, kind in known.items() if kind == "died" and not _hears(stations[b])}
    return model, changes


def doubtful(model: Model, stations: list[StationData], changes: Changes) -> list[int]:
    """Return the station that fits the map of paths worst, if it stands out. Only a refit tells if it has moved."""
    ignored = tuple(sorted(b for b, kind in changes.items() if kind != "restarted"))
    if not all(each.fit.map and each.fit.map.paths for each in model.placer.stored):
        return []
    with constants.using(model.job.method.constants):
        return model.located(_probes(stations), None, ignored)[1].worst(WATCH.doubtful)


def is_displaced(before: Model, after: Chart, number: int) -> bool:
    lines = (line for chart in (before.chart, after) for line in chart.notes["stations"] if line["number"] == number)
    places = [(pose["x"], pose["y"]) for line in lines if (pose := line.get("pose"))]
    return len(places) < 2 or math.dist(*places) > WATCH.displaced * before.placer.stored[0].frame.unit


def _probes(stations: list[StationData]) -> list[StationData]:
    return [station.taken(spread_evenly(np.arange(station.samples), _PROBES)) for station in stations]


def _align(model: Model, probes: list[StationData], mended: np.ndarray, ignored: tuple[int, ...]) -> None:
    compared = model.comparer.compare(observe(model.observers, probes, slice(0, probes[0].samples)), ignored)
    with constants.using(model.job.method.constants):
        shifts = model.placer.direction_shifts(compared.dissimilarity, compared.observations, mended)
    for b in np.flatnonzero(shifts):
        aperture = Aperture.of(probes[b])
        model.observers[b] = shifted(model.observers[b], aperture, shifts[b] * np.eye(len(aperture.axes))[0])


def _hears(station: StationData) -> bool:
    return bool(sum(values.any(axis=(1, 2)).sum() for _, values in station.chunks()) > WATCH.silent * station.samples)
