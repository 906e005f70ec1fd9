"""Compute features, descriptors and paths of new samples, with the stations' fitted calibration and compression."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.station.features.descriptors import describe
from semikhorn_dist.station.features.dissimilarity import FeatureRows, LocalDissimilarity, side_by_side
from semikhorn_dist.station.hardware.calibration import Calibration, evenness
from semikhorn_dist.station.observing.measurements import is_aimed, paths_of
from semikhorn_dist.station.paths.reported import with_readings
from semikhorn_dist.station.signal.moments import Moments, scattered


@dataclass
class Observation:
    """What one station measured of a batch of samples."""

    power: np.ndarray
    descriptors: np.ndarray
    evenness: np.ndarray
    """(sample,): the likeness to a plane wave, relative to the clearer fitted samples. NaN where that is
    uninformative."""
    rows: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.float32))
    """(heard sample, feature): all families side by side."""
    paths: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def silent(cls, samples: int) -> Self:
        return cls(np.zeros(samples), np.full((samples, 1), np.nan, np.float32), np.full(samples, np.nan))


@dataclass(frozen=True)
class Observer:
    shape: StationShape
    metric: LocalDissimilarity
    calibration: Calibration
    axes: FeatureRows
    """Each family's principal axes, which give the descriptors."""


def observe(observers: list[Observer], stations: list[StationData], rows: slice) -> list[Observation]:
    """Observe these rows at each station.

    Stations with the same array and tones are processed together, since a small batch is mostly overhead.
    """
    found, alike = [], defaultdict[Hashable, list[tuple[Observer, Observation, Moments, bool]]](list)
    for observer, station in zip(observers, stations, strict=True):
        values, metric = np.asarray(station.values[rows], np.complex128), observer.metric
        heard = (power := station.power_of(values)) > 0
        found.append(Observation(power, describe({}, observer.axes, 0 * power), np.full(len(power), np.nan)))
        if heard.any():
            aimed, tones = is_aimed(station, observer.calibration), np.asarray(station.frequencies_hz, float).tobytes()
            samples = rows.start + np.flatnonzero(heard)
            moments = Moments(station, values[heard], metric.reference_power, metric.response, samples, metric.station)
            kind = station.kind, values.shape[1:], station.array_rows, moments.aperture.places.tobytes(), tones, aimed
            alike[kind, moments.readings.shape[1]].append((observer, found[-1], moments, aimed))
    for members in alike.values():
        _observe_together(*map(list, zip(*members, strict=True)))
    for observer, station, seen in zip(observers, stations, found, strict=True):
        if (names := observer.shape.readings) and station.readings is not None:
            seen.paths = with_readings(seen.paths, station.readings[rows], names, station, seen.power > 0)
    return found


def _observe_together(
    observers: list[Observer], observations: list[Observation], parts: list[Moments], aimed: list[bool]
) -> None:
    families, moments, start = observers[0].metric.families, Moments.joined(parts), 0
    names = {name for observer in observers for name in observer.metric.weights if name != observer.metric.own}
    features = {name: families[name].features(moments) for name in names}
    responses = [observer.calibration.beyond for observer in observers]
    paths = paths_of(parts, aimed[0], responses) if observers[0].metric.method.recipe.finds_paths else {}
    even = evenness(moments) if any(observer.calibration.is_row for observer in observers) else None
    for observer, seen, part in zip(observers, observations, parts, strict=True):
        places, count = np.flatnonzero(seen.power), len(seen.power)
        own, start = slice(start, start + len(places)), start + len(places)
        found = {name: v if v is None else v[own] for name, v in features.items()}
        if name := observer.metric.own:
            found[name] = families[name].features(part)
        rows = observer.metric.compressed(found)
        power = seen.power / observer.metric.reference_power
        seen.descriptors = describe(scattered([(places, rows)], count, 0), observer.axes, power)
        seen.paths = scattered([(places, {name: values[own] for name, values in paths.items()})], count, np.nan)
        seen.rows = side_by_side(rows, len(places))
        if even is not None and observer.calibration.is_row:
            seen.evenness[places] = even[own] / observer.calibration.uniformity
