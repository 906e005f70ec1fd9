"""The rules that merge the stations' local dissimilarities into one.

Powers are (sample, station), with 0 for a link that was not heard. Local dissimilarities come one
station at a time, as (row, column). ``columns`` names the sample of each column: (column,) or (row, column).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

UNRELATED = np.float32(1e30)
"""Marks a pair that shares no station. The solver lowers it to ψ_max."""


@dataclass(frozen=True)
class SnrFusion:
    """The paper's mean, weighted by min(SNRᵢ, SNRⱼ)^exponent. Equal noise at all stations cancels."""

    exponent: float
    gains: np.ndarray
    """(station,): what brings each station's dissimilarity to a common unit."""

    def trust(self, power: np.ndarray) -> np.ndarray:
        """Each station's share of the weight for each sample."""
        weight = (power / power.max(axis=1, keepdims=True).clip(1e-300)) ** self.exponent * (power > 0)
        return weight / weight.sum(axis=1, keepdims=True).clip(1e-300)

    def fuse(
        self, local: Iterable[np.ndarray], row_power: np.ndarray, power: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        unit = power.max() or 1.0
        row_weight, weight = (
            np.where(p > 0, np.exp(np.clip(self.exponent * np.log((p / unit).clip(1e-300)), -600, 600)), 0).T
            for p in (row_power, power)
        )
        total, mass = np.zeros((2, len(row_power), columns.shape[-1]))
        for b, block in enumerate(local):
            pair = np.minimum(row_weight[b, :, None], weight[b, columns])
            mass += pair
            pair *= block
            pair *= self.gains[b]
            total += pair
        fused = np.divide(total, mass, out=np.full_like(total, UNRELATED), where=mass > 0)
        return fused.clip(max=UNRELATED).astype(np.float32)


@dataclass(frozen=True)
class LearnedFusion:
    """A sum of local dissimilarities that already carry their learned weights."""

    snr_slope: float
    """A link counts with its power, relative to the station's median, to this exponent."""
    silences: np.ndarray
    """(station,): the cost of a pair of which the station heard only one."""
    reference_powers: np.ndarray

    def trust(self, power: np.ndarray) -> np.ndarray:
        return (power > 0) / (power > 0).sum(axis=1, keepdims=True).clip(1)

    def fuse(
        self, local: Iterable[np.ndarray], row_power: np.ndarray, power: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        row_gain, gain = (
            np.exp(self.snr_slope * snr_levels(p, self.reference_powers)).astype(np.float32).T / 2
            for p in (row_power, power)
        )
        total = np.zeros((len(row_power), columns.shape[-1]), np.float32)
        related = np.zeros(total.shape, bool)
        for b, block in enumerate(local):
            row_heard, heard = row_power[:, b, None] > 0, (power[:, b] > 0)[columns]
            both = row_heard & heard
            related |= both
            total += (row_gain[b, :, None] + gain[b, columns]) * block * both
            total += np.float32(self.silences[b]) * (row_heard ^ heard)
        return np.where(related, total, UNRELATED)


def snr_levels(power: np.ndarray, reference_powers: np.ndarray) -> np.ndarray:
    """ln(power / the station's median), within ±20 dB; 0 for a link that was not heard."""
    return np.log(np.where(power > 0, power / reference_powers, 1)).clip(-4.6, 4.6)


def snr_weighted_fusion(local: np.ndarray, snr: np.ndarray, exponent: float = 2.0) -> np.ndarray:
    """The paper's global dissimilarity from (station, sample, sample) and an SNR (sample, station)."""
    snr = np.asarray(snr, np.float64)
    fused = SnrFusion(exponent, np.ones(len(local))).fuse(local, snr, snr, np.arange(len(snr)))
    np.fill_diagonal(fused, 0)
    return cap_unrelated(fused)


def cap_unrelated(dissimilarity: np.ndarray) -> np.ndarray:
    """Give pairs that share no station ψ_max: twice the largest dissimilarity of any other pair."""
    largest = dissimilarity.max(where=dissimilarity < UNRELATED, initial=0)
    return np.where(dissimilarity == UNRELATED, 2 * largest or 1, dissimilarity).astype(np.float32, copy=False)
