"""Run the causal tracker on the stations' observations, for the library and for the live service."""

from dataclasses import replace

import numpy as np

from semikhorn_dist import constants
from semikhorn_dist.constants import WATCH
from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.library.changes import ignorable, warnings_of
from semikhorn_dist.library.comparing import Ignored, gathered
from semikhorn_dist.library.model import Model
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.solver.assess.watch import Lookout, Signs
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.observations import Observations, Path, Paths
from semikhorn_dist.solver.placing.following import Following, Times
from semikhorn_dist.solver.placing.from_poses import PosedMap
from semikhorn_dist.solver.placing.located import Located, Placed
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.station.observing.observer import Observation, observe

_PROBES = 2 * WATCH.places
"""The most samples of a batch that are also placed with all stations, to test whether the ignored ones fit again."""


class Follower:
    """Keeps the tracks of the devices that it is given, on the map of a fit."""

    def __init__(self, model: Model) -> None:
        self._observers, self._comparer, self._placer = model.observers, model.comparer, model.placer
        self._following, self._terrain = Following(model.terrain), model.terrain
        self._without: tuple[Ignored, Placer] = (), model.placer

    def follow(self, seen: list[Observation], times: Times, ignored: Ignored) -> tuple[Located, Signs]:
        if self._without[0] != ignored:
            self._without = ignored, self._placer.without(ignored)
        placer, (heard, is_heard, evenness) = self._without[1], gathered(seen, ignored)
        whole = None if self._terrain.pools else self._comparer.compare(seen, ignored)

        def search(rows: np.ndarray, own: Observations, expected: Belief | None) -> Placed:
            compared = whole[rows] if whole else self._comparer.compare(self._observed(own), ignored)
            return placer.place(compared.dissimilarity, compared.observations, expected)

        with constants.using(placer.job.method.constants):
            samples = times.of(heard)
            if self._terrain.needs_fixes:
                compared = whole or self._comparer.compare(seen, ignored)
                samples = replace(samples, fixes=placer.fixes(compared.dissimilarity))
            placed = self._following.follow(samples, search)
            if len(rows := _probes(is_heard, ignored)):
                probe = self._comparer.compare([_among(each, rows) for each in seen])
                _judge_too(placed, rows, ignored, self._placer.place(probe.dissimilarity, probe.observations))
        signs = Signs(placed.nearest, placed.expected, is_heard, evenness, placed.misfits)
        return placer.confined(placed.located), signs

    def _observed(self, heard: Observations) -> list[Observation]:
        """Turn pooled readings back into each station's observations, so that they can be compared with the fit's."""
        amplitudes = np.nan_to_num(np.exp(heard.levels.astype(float) / 2))[..., None, None]
        stations = [
            StationData(
                each.shape.name, amplitudes[:, b] * np.sqrt(each.metric.reference_power), readings=heard.readings[:, b]
            )
            for b, each in enumerate(self._observers)
        ]
        return observe(self._observers, stations, slice(0, len(amplitudes)))


class PosedFollower:
    """Keeps the tracks of devices as :class:`Follower` does, but without a fit, on a map from the stations' poses."""

    def __init__(self, known: PosedMap) -> None:
        self.known, self._following = known, Following(known.terrain)

    def move_to(self, known: PosedMap) -> None:
        """Switch to a newer map. Tracks begin anew, since they have absorbed the offsets that this map corrects."""
        self.known = known
        self._following.move_to(known.terrain)

    def follow(self, readings: np.ndarray, times: Times, ignored: Ignored) -> tuple[Located, Signs]:
        """Track (sample, station, column) readings. Returns the positions, and the signs of changed stations."""
        is_heard = np.isfinite(readings).any(axis=2)
        counted = readings.copy()
        counted[:, ignored] = np.nan
        placed = self._following.follow(times.of(_as_heard(counted)), lambda _, own, __: self.known.place(own))
        if len(rows := _probes(is_heard, ignored)):
            _judge_too(placed, rows, ignored, self.known.place(_as_heard(readings[rows])))
        evenness = np.full(is_heard.shape, np.nan)
        return placed.located, Signs(placed.nearest, placed.expected, is_heard, evenness, placed.misfits)


def _as_heard(readings: np.ndarray) -> Observations:
    """Return readings as observations. Each heard link gets a placeholder level of 0, since no power is known."""
    levels = np.where(np.isfinite(readings).any(axis=2, keepdims=True), 0.0, np.nan)
    return Observations(Paths(np.empty((*readings.shape[:2], 0, len(Path._fields)))), levels, readings)


def _among(seen: Observation, rows: np.ndarray) -> Observation:
    features = seen.rows[np.isin(np.flatnonzero(seen.power), rows)]
    paths = {name: values[rows] for name, values in seen.paths.items()}
    return Observation(seen.power[rows], seen.descriptors[rows], seen.evenness[rows], features, paths)


def _probes(is_heard: np.ndarray, ignored: Ignored) -> np.ndarray:
    return np.flatnonzero(is_heard[:, ignored].any(axis=1))[:_PROBES]


def _judge_too(placed: Placed, rows: np.ndarray, ignored: Ignored, with_all: Placed) -> None:
    """Copy the ignored stations' misfits in these ``rows`` from ``with_all``, which was placed with all stations."""
    placed.misfits[rows[:, None], ignored] = with_all.misfits[:, ignored]


class Causal:
    """The whole causal tracker in one process: stations, fusion and solver.

    A station that has changed is left out for as long as the change shows.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._follower, self._lookout = model, Follower(model), Lookout(len(model.observers))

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
                times = Times(
                    devices[own].tolist(), seconds[own], None if dataset.odometry is None else dataset.odometry[own]
                )
                found, signs = self._follower.follow(observe(model.observers, stations, rows), times, ignored)
                self._lookout.add(signs)
                batches.append(model.vouched(found, self._lookout.changes))
        found, notes = (
            Located.joined(batches)[np.argsort(order)],
            warnings_of(self._lookout.changes, model.job.stations),
        )
        return replace(found, radius90=found.radius90 * model.noisier(stations), notes=notes)
