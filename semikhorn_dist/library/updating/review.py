"""What has become of each fitted station, by a part of the new samples."""

from copy import copy

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.library.model import Model
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.solver.assess.watch import Changes
from semikhorn_dist.solver.options import WATCH
from semikhorn_dist.station.aperture import Aperture
from semikhorn_dist.station.observer import observe
from semikhorn_dist.station.recalibration import recalibrated, shifted

_PROBES = 400
"""Samples, which are enough to calibrate an array and to judge it."""


def reviewed(model: Model, stations: list[StationData]) -> tuple[Model, Changes]:
    """The model with the arrays that have restarted calibrated anew, and the changes. Each has only its gravest."""
    probes = [station.taken(spread_evenly(np.arange(station.samples), _PROBES)) for station in stations]
    changes, model = model.watched(probes)[1], copy(model)
    # Whether a station has died is told by all samples, since a part of them may miss one that is seldom heard.
    changes = {b: kind for b, kind in changes.items() if kind != "died" or not _hears(stations[b])}
    restarted = [b for b, kind in changes.items() if kind == "restarted"]
    if not restarted:
        return model, changes
    model.observers = list(model.observers)
    known: Changes = {b: kind for b, kind in changes.items() if kind == "died"}
    for b in restarted:
        if observer := recalibrated(model.observers[b], probes[b], *model.comparer.references_of(b)):
            model.observers[b] = observer
        else:
            known[b] = "moved"
    mended, ignored = np.isin(np.arange(len(probes)), restarted), None
    # A station that has moved as well would pass a part of its error on to the others' shifts.
    while ignored != tuple(sorted(known)):
        _align(model, probes, mended, ignored := tuple(sorted(known)))
        known = {
            b: "moved" if kind == "restarted" else kind for b, kind in model.watched(probes, None, known)[1].items()
        }
    return model, {b: known.get(b, "restarted") for b in sorted({*restarted, *known})}


def _align(model: Model, probes: list[StationData], mended: np.ndarray, ignored: tuple[int, ...]) -> None:
    compared = model.comparer.compare(observe(model.observers, probes, slice(0, probes[0].samples)), ignored)
    shifts = model.placer.direction_shifts(compared.dissimilarity, compared.observations, mended)
    for b in np.flatnonzero(shifts):
        aperture = Aperture.of(probes[b])
        model.observers[b] = shifted(model.observers[b], aperture, shifts[b] * np.eye(len(aperture.axes))[0])


def _hears(station: StationData) -> bool:
    return bool(sum(values.any(axis=(1, 2)).sum() for _, values in station.chunks()) > WATCH.silent * station.samples)
