"""The rules that merge the stations' local dissimilarities into one.

Powers are (sample, station), with 0 for a link that was not heard. Local dissimilarities come one
station at a time, as (row that it heard, column).
``columns`` names the sample of each column: (column,) or (row, column).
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
            rows, others = _heard_pairs(row_power[:, b], columns)
            pair = np.minimum(row_weight[b, rows, None], weight[b, others])
            mass[rows] += pair
            pair *= block
            pair *= self.gains[b]
            total[rows] += pair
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
    loud_silences: np.ndarray
    """(station,): a further cost, times the :func:`loudness` of the one that it heard."""
    faintest_powers: np.ndarray

    def fuse(
        self, local: Iterable[np.ndarray], row_power: np.ndarray, power: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        total = np.zeros((len(row_power), columns.shape[-1]), np.float32)
        related, row_costs, costs = np.zeros(total.shape, bool), np.zeros(len(row_power)), np.zeros(len(power))
        # Every heard link pays for the other's silence, and is paid back where the station heard both.
        for b, block in enumerate(local):
            rows, others = _heard_pairs(row_power[:, b], columns)
            (row_gain, row_cost), (gain, cost) = self._factors(row_power[:, b], b), self._factors(power[:, b], b)
            row_costs, costs, both = row_costs + row_cost, costs + cost, (power[:, b] > 0)[others]
            related[rows] |= both
            total[rows] += (
                (row_gain[rows, None] + gain[others]) * block - (row_cost[rows, None] + cost[others])
            ) * both
        total += row_costs.astype(np.float32)[:, None] + costs.astype(np.float32)[columns]
        return np.where(related, total.clip(0), UNRELATED)

    def _factors(self, power: np.ndarray, station: int) -> tuple[np.ndarray, np.ndarray]:
        levels = snr_levels(power, self.reference_powers[station]).astype(np.float32)
        cost = self.silences[station] * (power > 0) + self.loud_silences[station] * loudness(
            power, self.faintest_powers[station]
        )
        return np.exp(self.snr_slope * levels) / 2, cost.astype(np.float32)


def _heard_pairs(row_power: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
    """The rows that a station heard, and their columns."""
    rows = slice(None) if row_power.all() else np.flatnonzero(row_power)
    return rows, columns if columns.ndim == 1 else columns[rows]


def faintest_power(power: np.ndarray) -> float:
    """About where a station stops hearing."""
    return float(np.quantile(power[power > 0], 0.02)) / 3 if power.any() else 1.0


def loudness(power: np.ndarray, faintest: np.ndarray) -> np.ndarray:
    """ln²(power / the faintest): a strong link is not easily missed. 0 for one that was not heard."""
    return np.log((power / faintest).clip(1, 1e7)) ** 2


def snr_levels(power: np.ndarray, reference_powers: np.ndarray) -> np.ndarray:
    """ln(power / the station's median), within ±20 dB; 0 for a link that was not heard."""
    return np.log(np.where(power > 0, power / reference_powers, 1)).clip(-4.6, 4.6)


def snr_weighted_fusion(local: np.ndarray, snr: np.ndarray, exponent: float = 2.0) -> np.ndarray:
    """The paper's global dissimilarity from (station, sample, sample) and an SNR (sample, station)."""
    snr = np.asarray(snr, np.float64)
    heard = (block[column > 0] for block, column in zip(local, snr.T, strict=True))
    fused = SnrFusion(exponent, np.ones(len(local))).fuse(heard, snr, snr, np.arange(len(snr)))
    np.fill_diagonal(fused, 0)
    return cap_unrelated(fused)


def cap_unrelated(dissimilarity: np.ndarray) -> np.ndarray:
    """Give pairs that share no station ψ_max: twice the largest dissimilarity of any other pair."""
    largest = dissimilarity.max(where=dissimilarity < UNRELATED, initial=0)
    return np.where(dissimilarity == UNRELATED, 2 * largest or 1, dissimilarity).astype(np.float32, copy=False)
