"""Views of one station's second moments, each computed once however many families use it."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy import fft

from semikhorn_dist.data import StationData
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.parts.links import Links
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.paper_features import second_moments
from semikhorn_dist.station.signal.tones import Band

OVERSAMPLING = 4
_MOST_BEAMS = 32
_BY_SAMPLE = ("power", "_values", "readings")


class Moments:
    """A chunk of samples that the station heard. The first axis of every view is the sample."""

    def __init__(
        self,
        station: StationData,
        values: np.ndarray,
        reference_power: float = 1.0,
        response: np.ndarray | None = None,
        samples: np.ndarray | None = None,
        number: int = 0,
    ) -> None:
        """``samples`` are the sample numbers of the ``values``, to look up readings. ``number`` is the station's."""
        self._as_given = number, station, values
        power = station.power_of(values)
        self.power = power / reference_power
        """The (sample,) power relative to the station's median, so that no feature has a unit."""
        self.readings = np.empty((len(values), 0)) if station.readings is None else station.readings[samples]
        self.antennas = station.antennas
        self.array_rows = station.array_rows
        self.aperture = Aperture.of(station)
        self.band = Band.of(station)
        self._is_csi = station.kind == "csi"
        if response is not None and (response != 1).any():
            values = values / (response[:, None] if self._is_csi else np.outer(response, response.conj()))
            power = station.power_of(values)
        trace = power[:, None, None] * station.antennas
        self._values = values * (trace**-0.5 if self._is_csi else 1 / trace)

    @staticmethod
    def joined(parts: list["Moments"]) -> "Moments":
        """Concatenate chunks of stations with the same array and tones. The chunks must have no cached views yet."""
        whole = copy(parts[0])
        vars(whole).update({name: np.concatenate([vars(each)[name] for each in parts]) for name in _BY_SAMPLE})
        return whole

    def links(self) -> Links:
        """Return the chunk as a user's part gets it, neither scaled nor calibrated. Not valid for joined chunks."""
        number, station, values = self._as_given
        return Links(number, replace(station, values=values, readings=self.readings if self.readings.size else None))

    @property
    def csi(self) -> np.ndarray | None:
        """(sample, antenna, snapshot), scaled like ``unit``. None for a station that gives covariances."""
        return self._values if self._is_csi else None

    @cached_property
    def line_csi(self) -> np.ndarray:
        """The CSI along a row, (sample, column, tone). Rows without declared positions are combined for most power."""
        assert self.band
        values = (
            self._values
            if len(self.band.snapshots) == self._values.shape[2]
            else self._values[..., self.band.snapshots]
        )
        if len(self.aperture.places) == self.antennas:
            return values
        rows = values.reshape(len(values), self.array_rows, -1)
        best = np.linalg.eigh(second_moments(rows))[1][:, None, :, -1]
        return (best.conj() @ rows).reshape(len(rows), -1, values.shape[2])

    @property
    def arrivals(self) -> np.ndarray:
        """(sample, antenna): the strongest arrival, which is the strongest delay or else the strongest eigenvector."""
        if self.band is None:
            return self.eigen[1][..., -1]
        taps = self.band.impulse_response(self._values[..., self.band.snapshots])
        return taps[np.arange(len(taps)), :, np.square(np.abs(taps)).sum(axis=1).argmax(axis=1)].astype(complex)

    @property
    def steps(self) -> np.ndarray:
        """The (sample, antenna pair) correlation of each antenna with the next, which holds their phase step.

        With tones, only the strongest arrival is used, which keeps out the dense multipath.
        """
        if self.band is None:
            return self.diagonal(1)
        arrivals = self.arrivals
        return arrivals[:, 1:] * arrivals[:, :-1].conj() / np.square(np.abs(arrivals)).sum(axis=1, keepdims=True)

    @property
    def _is_odd(self) -> bool:
        """Whether the array resolves directions but is not a uniform linear array."""
        return len(self.aperture.axes) > 0 and not self.aperture.is_row

    @cached_property
    def echoes(self) -> np.ndarray | None:
        """The amplitude by (sample, beam, delay) above its noise, summing to 1. None without tones."""
        if self.band is None:
            return None
        columns = self.line_csi.shape[1]
        beams = np.linspace(-1, 1, min(2 * columns - 1, _MOST_BEAMS), endpoint=False)
        steering = np.exp(-1j * np.pi * beams[:, None] * np.arange(columns)) * np.sqrt(np.hanning(columns + 2)[1:-1])
        if self._is_odd:
            steering = self.aperture.steering(-spread_evenly(self.aperture.beams, _MOST_BEAMS))
        found = np.abs(steering.astype(np.complex64) @ self.band.impulse_response(self.line_csi * self.band.taper))
        found = (found - 1.5 * np.median(found[..., ::4], axis=(1, 2), keepdims=True)).clip(1e-20)
        return found / found.sum(axis=(1, 2), keepdims=True)

    @cached_property
    def unit(self) -> np.ndarray:
        """The covariance with trace 1: (sample, antenna, antenna)."""
        return second_moments(self._values) if self._is_csi else self._values

    def diagonal(self, lag: int) -> np.ndarray:
        """Return the (sample, antenna) entries ``lag`` below the diagonal of ``unit``, without computing all of it."""
        if not self._is_csi:
            return np.diagonal(self._values, -lag, 1, 2)
        return np.vecdot(self._values[:, : self.antennas - lag], self._values[:, lag:]) / self._values.shape[2]

    @cached_property
    def line(self) -> np.ndarray:
        """The covariance along a row of the array, summed over the rows: (sample, column, column)."""
        if len(self.aperture.places) == self.antennas:
            return self.unit
        grid = (self.array_rows, self.antennas // self.array_rows)
        return np.einsum("krcrd->kcd", self.unit.reshape(-1, *grid, *grid))

    @cached_property
    def spectrum(self) -> np.ndarray:
        """The (sample, direction) angular power spectrum, summing to 1. A linear array gets a Hann taper."""
        if self._is_odd:
            waves = self.aperture.steering(self.aperture.beams)
            spectrum = np.einsum("kab,ba->kb", self.unit @ waves.T, waves.conj()).real.clip(0)
            return spectrum / spectrum.sum(axis=1, keepdims=True)
        size = self.line.shape[1]
        entries, taper, starts = _by_lag(size)
        lags = np.add.reduceat(self.line.reshape(len(self.line), -1).take(entries, axis=1) * taper, starts, axis=1)
        spectrum = fft.hfft(lags, OVERSAMPLING * size).clip(0)
        return fft.fftshift(spectrum / spectrum.sum(axis=1, keepdims=True), axes=1)

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues (sample, rank), ascending, and eigenvectors (sample, antenna, rank) of ``unit``."""
        snapshots = self._values.shape[2]
        if not self._is_csi or snapshots >= self.antennas:
            values, vectors = np.linalg.eigh(self.unit)
            return values.clip(0), vectors
        # With few snapshots the small Gram matrix has the same non-zero eigenvalues.
        values, mix = np.linalg.eigh(self._values.conj().swapaxes(1, 2) @ self._values / snapshots)
        return values.clip(0), self._values @ mix / np.sqrt(snapshots * values.clip(1e-14))[:, None]

    def matrix_function(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply to the eigenvalues of ``unit`` a function that maps 0 to 0."""
        values, vectors = self.eigen
        vectors = vectors.astype(np.complex64)
        return (vectors * function(values).astype(np.float32)[:, None]) @ vectors.conj().swapaxes(1, 2)


@cache
def _by_lag(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of a lower triangle, one diagonal after another; their taper; and where each diagonal starts."""
    lag, column = np.nonzero(np.add.outer(range(size), range(size)) < size)
    taper = np.hanning(size + 2)[1:-1]
    return (lag + column) * size + column, taper[lag + column] * taper[column], np.flatnonzero(column == 0)


def heard_chunks(
    station: StationData,
    samples: np.ndarray | None = None,
    reference_power: float = 1.0,
    response: np.ndarray | None = None,
    number: int = 0,
) -> Iterator[tuple[np.ndarray, Moments]]:
    """Yield chunks of the heard samples among ``samples``, or among all: their indices in it, and their moments."""
    samples = np.arange(station.samples) if samples is None else samples
    for rows, values in station.chunks():
        places = np.arange(*np.searchsorted(samples, [rows.start, rows.stop]))
        values = values[samples[places] - rows.start]
        heard = station.power_of(values) > 0
        if heard.any():
            own = places[heard]
            yield own, Moments(station, values[heard], reference_power, response, samples[own], number)


def scattered(
    chunks: Iterable[tuple[np.ndarray, dict[str, np.ndarray]]], count: int, fill: float
) -> dict[str, np.ndarray]:
    """Assemble (indices, arrays) chunks into single-precision arrays of ``count`` rows, with ``fill`` in the gaps."""
    found: dict[str, np.ndarray] = {}
    for places, arrays in chunks:
        for name, rows in arrays.items():
            if len(places) == count:
                found[name] = rows.astype(np.float32)
                continue
            if name not in found:
                found[name] = np.full((count, rows.shape[1]), fill, np.float32)
            found[name][places] = rows
    return found
