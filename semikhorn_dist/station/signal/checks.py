"""Refuse bad CSI before any work starts."""

from collections.abc import Callable

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError

_AMPLITUDES = (1e-70, 1e70)


def check_dataset(dataset: Dataset) -> np.ndarray:
    """Read all the CSI once, and return which station heard which sample: (sample, station)."""
    check_sample_counts(dataset)
    return np.column_stack([check_station(station) for station in dataset.stations])


def check_sample_counts(dataset: Dataset) -> None:
    if not dataset.stations:
        raise InputError("The dataset has 0 stations, but needs at least 1.")
    for station in dataset.stations:
        if station.samples != dataset.samples:
            raise InputError(
                f"{station.name!r} has {station.samples} samples, but {dataset.stations[0].name!r} has "
                f"{dataset.samples}. Give every station the same samples, with zeros where it heard nothing."
            )


def check_station(station: StationData, watch: Callable[[np.ndarray], None] = lambda _: None) -> np.ndarray:
    """Read one station's CSI, showing each chunk to ``watch``, and return whether it heard each sample."""
    _check_shape(station)
    heard = []
    for rows, values in station.chunks():
        heard.append(_check_values(station, rows, values))
        watch(values)
    return np.concatenate(heard)


def _check_shape(station: StationData) -> None:
    shape = station.values.shape
    if len(shape) != 3 or 0 in shape or (station.kind == "covariance" and shape[1] != shape[2]):
        last = "snapshot" if station.kind == "csi" else "antenna"
        raise InputError(
            f"The {station.kind} of {station.name!r} has shape {shape}, but needs (sample, antenna, {last})."
        )
    if station.array_rows < 1 or station.antennas % station.array_rows:
        raise InputError(
            f"{station.name!r} has {station.antennas} antennas, which do not fill {station.array_rows} rows."
        )
    if station.antenna_positions_m is not None and not station.wavelength_m > 0:
        raise InputError(
            f"{station.name!r} has antenna_positions_m, which need the carrier. Give absolute frequencies_hz, or "
            "carrier_hz (--carrier-ghz)."
        )


def _check_values(station: StationData, rows: slice, values: np.ndarray) -> np.ndarray:
    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            raise InputError(f"Sample {rows.start + bad.argmax()} at {station.name!r} {fault}")

    peak = np.abs(np.ascontiguousarray(values).view(np.float64)).max(axis=(1, 2))
    refuse(~np.isfinite(peak), "holds NaN or infinity. Write zeros for a sample that was not heard.")
    heard = peak > 0
    low, high = np.power(_AMPLITUDES, 1 if station.kind == "csi" else 2)
    refuse(heard & ((peak < low) | (peak > high)), f"lies outside {low:g} to {high:g}. Rescale the values.")
    if station.kind == "covariance":
        skew = np.abs(values - values.conj().swapaxes(1, 2)).max(axis=(1, 2))
        refuse(skew > 1e-4 * peak, "is not Hermitian. Check the order of the axes, or give it as CSI.")
        diagonal = np.einsum("kaa->ka", values).real
        negative = (diagonal.min(axis=1) < -1e-4 * peak) | (diagonal.max(axis=1) < 0.99 * peak)
        refuse(negative | (heard & (station.power_of(values) <= 0)), "is not positive semidefinite.")
    return heard
