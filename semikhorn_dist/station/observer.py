"""How the fitted stations see new samples."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block, StationShape
from semikhorn_dist.numerics.distances import pairwise
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.calibration import Calibration
from semikhorn_dist.station.dissimilarity import FeatureRows, LocalDissimilarity, side_by_side
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.measurements import is_aimed, paths_of
from semikhorn_dist.station.moments import Moments, received_power, scattered
from semikhorn_dist.station.reported import with_readings


@dataclass
class Observation:
    """Of a batch, by one station."""

    power: np.ndarray
    local: np.ndarray
    """(heard sample, reference): the local dissimilarity."""
    features: FeatureRows = field(default_factory=dict)
    paths: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Observer:
    metric: LocalDissimilarity
    calibration: Calibration
    norm: np.ndarray
    references: np.ndarray
    """The features of the fitted samples that new ones are compared with."""
    readings: tuple[str, ...]
    """The names of those that the fit had."""

    @classmethod
    def of(
        cls, shape: StationShape, measured: Block, stored: Block, settings: Settings, references: np.ndarray
    ) -> Self:
        metric, features = LocalDissimilarity.from_block(stored, settings)
        rows = side_by_side({name: values[references] for name, values in features.items()}, len(references))
        return cls(metric, Calibration.of(measured), metric.norm(features), rows, shape.readings)


def observe(observers: list[Observer], stations: list[StationData], rows: slice) -> list[Observation]:
    """Stations with the same array and tones are worked on together, since a small batch is mostly overhead."""
    found, alike = [], defaultdict[Hashable, list[tuple[Observer, Observation, Moments, bool]]](list)
    for observer, station in zip(observers, stations, strict=True):
        values, metric = np.asarray(station.values[rows], np.complex128), observer.metric
        heard = (power := received_power(station, values)) > 0
        found.append(Observation(power, np.zeros((heard.sum(), len(observer.references)), np.float32)))
        if heard.any():
            aimed, tones = is_aimed(station, observer.calibration), np.asarray(station.frequencies_hz, float).tobytes()
            samples = rows.start + np.flatnonzero(heard)
            moments = Moments(station, values[heard], metric.reference_power, metric.response, samples)
            kind = station.kind, values.shape[1:], station.array_rows, moments.aperture.places.tobytes(), tones, aimed
            alike[kind, moments.readings.shape[1]].append((observer, found[-1], moments, aimed))
    for members in alike.values():
        _observe_together(*map(list, zip(*members, strict=True)))
    for observer, station, seen in zip(observers, stations, found, strict=True):
        if observer.readings and station.readings is not None:
            seen.paths = with_readings(seen.paths, station.readings[rows], observer.readings, station, seen.power > 0)
    return found


def _observe_together(
    observers: list[Observer], observations: list[Observation], parts: list[Moments], aimed: list[bool]
) -> None:
    settings, moments, start = observers[0].metric.settings, Moments.joined(parts), 0
    names = {name for observer in observers for name in observer.metric.weights}
    features = {name: offered(settings)[name].features(moments) for name in names}
    responses = [observer.calibration.beyond for observer in observers]
    paths = paths_of(parts, aimed[0], responses) if settings.method == "auto" else {}
    for observer, seen in zip(observers, observations, strict=True):
        places, count = np.flatnonzero(seen.power), len(seen.power)
        own, start = slice(start, start + len(places)), start + len(places)
        rows = observer.metric.compressed({name: v if v is None else v[own] for name, v in features.items()})
        seen.features = scattered([(places, rows)], count, 0)
        seen.paths = scattered([(places, {name: values[own] for name, values in paths.items()})], count, np.nan)
        if len(observer.norm):
            seen.local = pairwise(side_by_side(rows, len(places)), observer.references, norm=observer.norm)
