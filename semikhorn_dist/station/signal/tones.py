"""The tones of a band, which may be uneven or have gaps, and the transform from tones to delays."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from semikhorn_dist.data import StationData
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S

FEWEST_TONES = 4
_MOST_SLOTS = 4096


@dataclass(frozen=True)
class Band:
    """A station's distinct tones. Delays are counted in resolution cells of one over the bandwidth."""

    frequencies_hz: np.ndarray
    snapshots: np.ndarray
    """The snapshot index of each tone. Of a repeated tone only the first is used, since phases drift in between."""

    @staticmethod
    def of(station: StationData) -> "Band | None":
        """Return the station's band, or None unless it has enough tones to resolve delays."""
        tones = station.frequencies_hz
        return None if tones is None or station.kind != "csi" else _band(np.asarray(tones, np.float64).tobytes())

    @cached_property
    def _step_hz(self) -> float:
        """The spacing of the uniform lattice that the tones lie on, or near."""
        gaps = np.diff(np.unique(self.frequencies_hz))
        return float(max(gaps.min() if len(gaps) else 1, gaps.sum() / (_MOST_SLOTS - 1)))

    @cached_property
    def _slots(self) -> np.ndarray:
        return np.rint((self.frequencies_hz - self.frequencies_hz.min()) / self._step_hz).astype(int)

    @cached_property
    def _runs(self) -> list[tuple[slice, slice]]:
        """The lattice slots and the tones of each stretch without a gap, as slices, which copy faster than indices."""
        ends = [0, *(1 + np.flatnonzero(np.diff(self._slots) != 1)), len(self._slots)]
        return [(slice(self._slots[a], self._slots[b - 1] + 1), slice(a, b)) for a, b in pairwise(ends)]

    @cached_property
    def is_on_lattice(self) -> bool:
        """Whether all tones lie on the lattice. If not, the impulse response is valid only for delays near 0."""
        places = (self.frequencies_hz - self.frequencies_hz.min()) / self._step_hz
        return bool(np.abs(places - self._slots).max() < 1e-6)

    @cached_property
    def cells(self) -> int:
        """The number of resolution cells after which delays repeat, or nearly so."""
        return int(self._slots.max()) + 1

    @property
    def cell_m(self) -> float:
        """The distance that light travels in one resolution cell."""
        return LIGHT_M_PER_S / (self.cells * self._step_hz)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The (tone,) offsets from the middle of the band, in bandwidths."""
        return (self.frequencies_hz - self.frequencies_hz.mean()) / (self.cells * self._step_hz)

    @cached_property
    def taper(self) -> np.ndarray:
        return np.sin(np.pi * (self._slots + 1) / (self.cells + 1)).astype(np.float32)

    def impulse_response(self, csi: np.ndarray) -> np.ndarray:
        """Transform (..., tone) CSI into (..., delay) impulse responses, at two delays a cell."""
        lattice = np.zeros((*csi.shape[:-1], 2 * self.cells), np.complex64)
        for slots, tones in self._runs:
            lattice[..., slots] = csi[..., tones]
        return fft.ifft(lattice, norm="forward", overwrite_x=True)


@lru_cache(64)
def _band(frequencies_hz: bytes) -> Band | None:
    tones = np.frombuffer(frequencies_hz)
    if len(first := np.sort(np.unique(tones, return_index=True)[1])) < FEWEST_TONES:
        return None
    # Widely separated bands are not phase-coherent, and no lattice spans them. Keep the one with the most tones.
    while len(gaps := np.diff(rising := np.sort(tones[first]))) >= FEWEST_TONES:
        if gaps.sum() < _MOST_SLOTS * np.median(gaps) or gaps.max() < gaps.sum() / 2:
            break
        is_low = tones[first] <= rising[gaps.argmax()]
        first = first[is_low if is_low.mean() >= 0.5 else ~is_low]
    return Band(tones[first], first)
