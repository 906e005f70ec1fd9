"""What a dataset holds, station by station, and what in it will spoil a chart."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.data import Anchors, Dataset, Poses, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.checks import check_job
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.readings import LAG
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.signal.checks import check_dataset
from semikhorn_dist.station.signal.paper_features import second_moments

_SNR_SAMPLES = 128
_ROUNDING = 1e-6
"""An eigenvalue below this share of the largest may be single precision's rounding."""
_THIN = 0.02
"""Anchors lie on a line if their spread across it is below this share of their spread along it."""


@dataclass(frozen=True)
class StationInspection:
    station: StationData
    heard: int
    power_db: tuple[float, float, float] | None
    """The 5th, 50th and 95th percentile of the heard samples' power, in dB relative to a value of 1."""
    snr_db: float | None
    """The median SNR per antenna. None where signal and noise cannot be told apart."""
    dead_antennas: list[int]
    digests: np.ndarray
    """(sample,): a hash of each sample's values, by which duplicates are found."""


@dataclass(frozen=True)
class Inspection:
    stations: list[StationInspection]
    warnings: list[str]


def inspect_dataset(dataset: Dataset, anchors: Anchors, settings: Settings, poses: Poses | None = None) -> Inspection:
    heard = check_dataset(dataset)
    stations = [_inspect_station(station, heard[:, b]) for b, station in enumerate(dataset.stations)]
    warnings = [*_of_stations(stations), *_of_samples(stations, heard), *_of_anchors(anchors, heard)]
    try:
        check_job(Job.of(dataset, anchors, settings, poses), heard)
    except InputError as error:
        warnings.append(f"A run would be refused. {error}")
    return Inspection(stations, warnings)


def _inspect_station(station: StationData, heard: np.ndarray) -> StationInspection:
    picked = np.zeros(station.samples, bool)
    picked[np.flatnonzero(heard)[:: max(1, math.ceil(heard.sum() / _SNR_SAMPLES))]] = True
    powers, digests, spectra, alive = [], [], [], np.zeros(station.antennas, bool)
    for rows, values in station.chunks():
        powers.append(station.power_of(values)[heard[rows]])
        told = (
            values
            if station.readings is None
            else np.nan_to_num(np.delete(station.readings[rows, None], LAG, axis=2)) + 1j * values[:, :1, :1]
        )
        digests.append(_digests(told) + _digests(values))
        alive |= values.any(axis=(0, 2))
        chosen = values[picked[rows]]
        spectra.append(np.linalg.eigvalsh(second_moments(chosen) if station.kind == "csi" else chosen))
    numbers = np.concatenate(digests)
    if not heard.any():
        return StationInspection(station, 0, None, None, [], numbers)
    low, median, high = 10 * np.log10(np.percentile(np.concatenate(powers), (5, 50, 95)))
    snr_db = _snr_db(np.concatenate(spectra)[:, ::-1][:, : alive.sum()], station)
    dead = np.flatnonzero(~alive).tolist()
    return StationInspection(station, int(heard.sum()), (low, median, high), snr_db, dead, numbers)


def _digests(values: np.ndarray) -> np.ndarray:
    """Return a hash of each sample's values, which is 0 where they are all 0."""
    digests, heard = np.zeros(len(values), np.uint64), values.any(axis=(1, 2))
    hashed = (hashlib.blake2b(sample.tobytes(), digest_size=8).digest() for sample in values[heard] + 0)
    digests[heard] = np.frombuffer(b"".join(hashed), np.uint64)
    return digests


def _snr_db(eigenvalues: np.ndarray, station: StationData) -> float | None:
    """Estimate the SNR from covariance eigenvalues (sample, antenna), in descending order.

    Files do not give the noise power, so the weaker half of the eigenvalues is taken for noise. Rich
    multipath reaches into that half, which makes the estimate a lower bound.
    """
    antennas = eigenvalues.shape[1]
    snapshots = station.values.shape[2] if station.kind == "csi" else None
    if snapshots is None and (rank := int((eigenvalues > _ROUNDING * eigenvalues[:, :1]).sum(axis=1).max())) < antennas:
        snapshots = rank
    rank = min(antennas, snapshots or antennas)
    if rank < 2:
        return None
    weak = slice(rank - rank // 2, rank)
    noise = eigenvalues[:, weak].mean(axis=1)
    if snapshots:
        # Few snapshots spread the eigenvalues of white noise apart. Measure by how much, beside one signal.
        white = np.random.default_rng(0).normal(size=(16, antennas, min(snapshots, 4096), 2)) @ (1, 1j) / 2**0.5
        white[:, 0, 0] += 1e3
        noise /= np.linalg.eigvalsh(second_moments(white))[:, ::-1][:, weak].mean()
    total = eigenvalues.mean(axis=1)
    return float(10 * np.log10(np.median(total / np.maximum(noise, 1e-10 * total) - 1).clip(1e-3)))


def _of_stations(stations: list[StationInspection]) -> Iterator[str]:
    first: dict[bytes, str] = {}
    for entry in (entry for entry in stations if entry.heard):
        name = entry.station.name
        if (twin := first.setdefault(entry.digests.tobytes(), name)) != name:
            yield f"{name!r} duplicates {twin!r}: their values are identical."
        if entry.dead_antennas:
            yield f"{name!r} has dead antennas, zero in every sample: {_some(entry.dead_antennas)}."
    if dead := [repr(entry.station.name) for entry in stations if not entry.heard]:
        yield f"{_some(dead)} {'is dead: it' if len(dead) == 1 else 'are dead: they'} heard no sample."


def _of_samples(stations: list[StationInspection], heard: np.ndarray) -> Iterator[str]:
    if unheard := np.flatnonzero(~heard.any(axis=1)).tolist():
        yield f"Samples that no station heard get no position: {_some(unheard)}."
    digests = np.column_stack([entry.digests for entry in stations])
    alike = defaultdict(list)
    for sample in np.flatnonzero(heard.any(axis=1)).tolist():
        alike[digests[sample].tobytes()].append(sample)
    if groups := [group for group in alike.values() if len(group) > 1]:
        yield (
            f"{sum(map(len, groups))} samples are duplicates, with the same values as another at every "
            f"station. The largest group: {_some(max(groups, key=len))}."
        )


def _of_anchors(anchors: Anchors, heard: np.ndarray) -> Iterator[str]:
    audible = np.asarray(heard.any(axis=1))
    if unheard := anchors.samples[~audible[anchors.samples]].tolist():
        yield f"Anchors that no station heard are of no use: {_some(unheard)}."
    if cut_off := np.flatnonzero(audible & ~placeable(heard, anchors.samples)).tolist():
        yield f"Samples that no chain of stations ties to an anchor get no position: {_some(cut_off)}."
    positions = anchors.positions[audible[anchors.samples]]
    if len(positions) > 2:
        along, across = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
        if across < _THIN * along:
            yield "The anchors lie on one line, whose two sides cannot be told apart. Add some off the line."


def _some(numbers: list[int] | list[str]) -> str:
    shown = ", ".join(map(str, numbers[:5]))
    return shown if len(numbers) <= 5 else f"{shown} and {len(numbers) - 5} more"
