"""Check new data against the fitted stations, and give it their arrays and tones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.station.features.dissimilarity import LocalDissimilarity
from semikhorn_dist.station.signal.checks import check_dataset


def matching(dataset: Dataset, job: Job, metrics: Sequence[LocalDissimilarity | None]) -> list[StationData]:
    """Return the checked new data of the stations that took part in the fit."""
    if len(dataset.stations) != job.dataset_stations:
        raise InputError(
            f"The new data has {len(dataset.stations)} stations, but the chart has {job.dataset_stations}."
        )
    pairs = zip(job.stations, metrics, strict=True)
    stations = [as_fitted(dataset.stations[shape.number], shape, metric) for shape, metric in pairs]
    check_dataset(Dataset(tuple(stations)))
    return stations


def as_fitted(station: StationData, shape: StationShape, metric: LocalDissimilarity | None) -> StationData:
    """Check a station's new data, and give it the fitted array and tones.

    ``metric`` is None for a whole method, which may depend on anything that the station gave.
    """
    if station.antennas != shape.antennas:
        raise InputError(f"{station.name!r} has {station.antennas} antennas, but had {shape.antennas} in the fit.")
    # The fitted array is in wavelengths, which are metres at this carrier.
    array: dict[str, Any] = {"antenna_positions_m": shape.array, "carrier_hz": LIGHT_M_PER_S}
    return replace(station, array_rows=shape.array_rows, frequencies_hz=_tones(station, shape, metric), **array)


def _tones(station: StationData, shape: StationShape, metric: LocalDissimilarity | None) -> np.ndarray | None:
    """Return the fitted tones, if the chart depends on them. New data may omit them, but must have the same."""
    if metric is None or metric.own:
        rests_on_tones = shape.snapshots > 0
    else:
        has_any = shape.frequencies_hz is not None or "tone_gains" in metric.weights
        rests_on_tones = has_any and "tone_gains" in metric.families
    if not rests_on_tones:
        return None
    if station.kind != "csi" or station.values.shape[2] != shape.snapshots:
        found = f"{station.values.shape[2]} tones" if station.kind == "csi" else "covariances"
        raise InputError(
            f"{station.name!r} has {found}, but the chart rests on its {shape.snapshots} tones. Give the same."
        )
    if shape.frequencies_hz is None:
        return None
    fitted, given = np.array(shape.frequencies_hz), station.frequencies_hz
    if given is not None and np.ptp(given - fitted) > 1e-3 * np.ptp(fitted):
        raise InputError(
            f"The tones of {station.name!r} are spaced otherwise than in the fit. Give the same, or fit again."
        )
    return fitted
