"""The solver's part of tracking: from compared samples to positions, device by device."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from semikhorn_dist import constants
from semikhorn_dist.data import Dataset
from semikhorn_dist.library.changes import ignorable, warnings_of
from semikhorn_dist.library.comparing import Compared, Ignored
from semikhorn_dist.library.model import Model, signs_of
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.solver.assess.watch import Lookout, Signs
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.placing.following import Following, Pace
from semikhorn_dist.solver.placing.located import Located, Placed
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.station.observing.observer import observe


class Follower:
    """It keeps the tracks of the devices that it is given."""

    def __init__(self, placer: Placer, pace: Pace) -> None:
        self._placer, self._following = placer, Following(placer, pace)
        self._without: tuple[Ignored, Placer] = (), placer

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(model.placer, pace_of(model))

    def follow(
        self, compared: Compared, devices: Sequence[Hashable], seconds: np.ndarray, ignored: Ignored
    ) -> tuple[Located, Signs]:
        if self._without[0] != ignored:
            self._without = ignored, self._placer.without(ignored)
        placer = self._without[1]

        def search(rows: np.ndarray, expected: Belief) -> Placed:
            return placer.place(compared.dissimilarity[rows], compared.observations[rows], expected)

        with constants.using(placer.job.method.constants):
            placed = placer.place(compared.dissimilarity, compared.observations)
            found = self._following.follow(placed, compared.observations, devices, seconds, search)
        return placer.confined(found), signs_of(compared, placed)


def pace_of(model: Model) -> Pace:
    return Pace.of(model.whole, model.timeline, model.job.unit_m or 1)


class Causal:
    """All three parts in one process. A station that has changed is left out from when that shows."""

    def __init__(self, model: Model) -> None:
        self._model, self._follower, self._lookout = model, Follower.of(model), Lookout(len(model.observers))

    def locate(self, dataset: Dataset) -> Located:
        model, stations = self._model, self._model.matching(dataset)
        seconds = np.full(dataset.samples, np.nan) if dataset.timestamps is None else dataset.timestamps
        devices = np.zeros(dataset.samples, int) if dataset.tracks is None else dataset.tracks
        if (np.diff(order := np.argsort(seconds, kind="stable")) < 0).any():
            stations = [station.taken(order) for station in stations]
        batches = []
        with using_threads():
            for rows in model.batches(stations):
                ignored, own = ignorable(self._lookout.changes, len(stations)), order[rows]
                compared = model.comparer.compare(observe(model.observers, stations, rows), ignored)
                found, signs = self._follower.follow(compared, devices[own].tolist(), seconds[own], ignored)
                self._lookout.add(signs)
                batches.append(found)
        found, notes = Located.joined(batches)[np.argsort(order)], warnings_of(self._lookout.changes, model.job)
        return replace(found, radius90=found.radius90 * model.noisier(stations), notes=notes)
