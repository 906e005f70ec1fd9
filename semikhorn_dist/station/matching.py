"""A station's new data, in the form of that which was fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.readings import LIGHT_M_PER_S
from semikhorn_dist.station.dissimilarity import LocalDissimilarity


def as_fitted(station: StationData, shape: StationShape, metric: LocalDissimilarity) -> StationData:
    if station.antennas != shape.antennas:
        raise InputError(f"{station.name!r} has {station.antennas} antennas, but had {shape.antennas} in the fit.")
    # The fitted array is in wavelengths, which are metres at this carrier.
    array: dict[str, Any] = {"antenna_positions_m": shape.array, "carrier_hz": LIGHT_M_PER_S}
    return replace(station, array_rows=shape.array_rows, frequencies_hz=_tones(station, shape, metric), **array)


def _tones(station: StationData, shape: StationShape, metric: LocalDissimilarity) -> np.ndarray | None:
    """The fitted tones, if the chart rests on them. New data need not name them, but must have the same."""
    if metric.settings.method == "paper" or (shape.frequencies_hz is None and "tone_gains" not in metric.weights):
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
