"""The rules that merge the stations' local dissimilarities into one.

Powers are (sample, station), with 0 for a link that was not heard. Local dissimilarities come one
station at a time, as (row that it heard, column).
``own`` are the links of the rows, and ``links`` those of all samples. ``columns`` (row, column) names the sample of
each entry, unless every row has all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.parts.part import Part

UNRELATED = np.float32(1e30)
"""Marks a pair that shares no station. The solver lowers it to ψ_max."""
_MOST_FUSED = 2**24
"""The most local dissimilarities in one call of a user's ``fuse``."""


@dataclass(frozen=True)
class Links:
    """The per-link values that a rule derives from powers. Arrays are (station, sample), and 0 where unheard."""

    heard: np.ndarray
    gains: np.ndarray
    costs: np.ndarray
    patterns: np.ndarray

    def __getitem__(self, samples: slice) -> "Links":
        return Links(self.heard[:, samples], self.gains[:, samples], self.costs[:, samples], self.patterns[:, samples])


@dataclass(frozen=True)
class SnrFusion:
    """The paper's mean, weighted by min(SNRᵢ, SNRⱼ)^exponent. Equal noise at all stations cancels."""

    exponent: float
    gains: np.ndarray
    """The (station,) factors that bring the stations' dissimilarities to a common unit."""
    unit: float
    """The greatest power."""

    def trust(self, power: np.ndarray) -> np.ndarray:
        """Each station's share of the weight for each sample."""
        weight = (power / power.max(axis=1, keepdims=True).clip(1e-300)) ** self.exponent * (power > 0)
        return weight / weight.sum(axis=1, keepdims=True).clip(1e-300)

    def links(self, power: np.ndarray) -> Links:
        heard, logs = power.T > 0, self.exponent * np.log((power.T / (self.unit or 1)).clip(1e-300))
        return Links(heard, np.exp(logs.clip(-600, 600)) * heard, *np.zeros((2, *heard.shape), np.float32))

    def fuse(
        self, local: Iterable[np.ndarray], own: Links, links: Links, columns: np.ndarray | None = None
    ) -> np.ndarray:
        total, mass = np.zeros((2, *_shape(own, links, columns)))
        for b, block, rows, others in _heard_pairs(local, own, columns):
            pair = np.minimum(own.gains[b, rows, None], links.gains[b, others])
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
    """The exponent on a link's power, relative to the station's median, that gives the link's weight."""
    silences: np.ndarray
    """(station,): the cost of a pair of which the station heard only one."""
    reference_powers: np.ndarray
    loud_silences: np.ndarray
    """(station,): a further cost of such a pair, which is multiplied by the :func:`loudness` of the heard link."""
    faintest_powers: np.ndarray
    pattern: float = 0.0
    """The weight of one minus the product of two samples' :func:`patterns`."""

    def links(self, power: np.ndarray) -> Links:
        heard = np.ascontiguousarray(power.T > 0)
        station, values = heard.nonzero()[0], power.T[heard]
        gains, costs, loud = np.zeros((3, *heard.shape), np.float32)
        gains[heard] = np.exp(self.snr_slope * snr_levels(values, self.reference_powers[station])) / 2
        loud[heard] = loudness(values, self.faintest_powers[station])
        costs[heard] = self.silences[station] + self.loud_silences[station] * loud[heard]
        return Links(heard, gains, costs, patterns(loud.T).T * np.float32(np.sqrt(self.pattern)))

    def fuse(
        self, local: Iterable[np.ndarray], own: Links, links: Links, columns: np.ndarray | None = None
    ) -> np.ndarray:
        # At stations with unheard links, charge every heard link its cost of silence, and refund it if both were heard.
        missed = ~np.asarray(own.heard.all(axis=1) & links.heard.all(axis=1))
        owed = links.costs.sum(axis=0, where=missed[:, None])
        total = own.costs.sum(axis=0, where=missed[:, None])[:, None] + (owed if columns is None else owed[columns])
        related = np.full(total.shape, not missed.all())
        total += np.float32(self.pattern)
        for b, block, rows, others in _heard_pairs(local, own, columns):
            term = (own.gains[b, rows, None] + links.gains[b, others]) * block
            if self.pattern:
                term -= own.patterns[b, rows, None] * links.patterns[b, others]
            if missed[b]:
                both = links.heard[b, others]
                term = (term - (own.costs[b, rows, None] + links.costs[b, others])) * both
                related[rows] |= both
            total[rows] += term
        return np.where(related, total.clip(0), UNRELATED)


@dataclass(frozen=True)
class OwnFusion:
    """A user's ``fuse``. A link that was not heard has an SNR of 0, and a local dissimilarity of 0."""

    part: Part
    gains: np.ndarray
    """The (station,) factors that bring the stations' dissimilarities to a common unit."""
    unit: float
    """The median power of all links, which stands in for the noise."""

    def links(self, power: np.ndarray) -> Links:
        return Links(power.T > 0, power.T / self.unit, *np.zeros((2, *power.T.shape), np.float32))

    def fuse(
        self, local: Iterable[np.ndarray], own: Links, links: Links, columns: np.ndarray | None = None
    ) -> np.ndarray:
        blocks, fused = list(local), np.empty(_shape(own, links, columns), np.float32)
        step, places = max(1, _MOST_FUSED // (len(blocks) * fused.shape[1])), own.heard.cumsum(axis=1) - 1
        for rows in (slice(start, start + step) for start in range(0, len(fused), step)):
            row_snr = own.gains[:, rows, None].copy()
            column_snr = links.gains[:, None].copy() if columns is None else links.gains[:, columns[rows]]
            both = (row_snr > 0) & (column_snr > 0)
            values = np.zeros(both.shape, np.float32)
            for b, (block, heard) in enumerate(zip(blocks, own.heard[:, rows], strict=True)):
                values[b, heard] = self.gains[b] * block[places[b, rows][heard]]
            # Pairs that share no station may well give 0 / 0, and get their value here.
            with np.errstate(invalid="ignore", divide="ignore"):
                found = self.part(values * both, row_snr, column_snr)
            related = np.asarray(both.any(axis=0))
            fused[rows] = np.where(related, self.part.dissimilarities(found, related.shape, counts=related), UNRELATED)
        return fused.clip(max=UNRELATED)


Rule = SnrFusion | LearnedFusion | OwnFusion


def _shape(own: Links, links: Links, columns: np.ndarray | None) -> tuple[int, ...]:
    return (own.heard.shape[1], links.heard.shape[1]) if columns is None else columns.shape


def _heard_pairs(
    local: Iterable[np.ndarray], own: Links, columns: np.ndarray | None
) -> Iterator[tuple[int, np.ndarray, np.ndarray | slice, np.ndarray | slice]]:
    """Yield, for each station that heard any row: its index, its dissimilarities, those rows, and their columns."""
    for b, (block, heard) in enumerate(zip(local, own.heard, strict=True)):
        if len(block):
            rows = slice(None) if len(block) == len(heard) else np.flatnonzero(heard)
            yield b, block, rows, slice(None) if columns is None else columns[rows]


def faintest_power(power: np.ndarray) -> float:
    """Estimate a station's sensitivity: the power at which it stops hearing."""
    return float(np.quantile(power[power > 0], 0.02)) / 3 if power.any() else 1.0


def loudness(power: np.ndarray, faintest: np.ndarray) -> np.ndarray:
    """Return ln²(power / faintest), or 0 where unheard. It measures how unlikely the link was to be missed."""
    return np.log((power / faintest).clip(1, 1e7)) ** 2


def patterns(loudness: np.ndarray) -> np.ndarray:
    """Scale (sample, station) loudness to rows of unit length, which hardly depend on a device's transmit power."""
    return loudness / np.linalg.norm(loudness, axis=1, keepdims=True).clip(1e-6)


def snr_levels(power: np.ndarray, reference_powers: np.ndarray) -> np.ndarray:
    """ln(power / the station's median), within ±20 dB; 0 for a link that was not heard."""
    return np.log(np.where(power > 0, power / reference_powers, 1)).clip(-4.6, 4.6)


def snr_weighted_fusion(local: np.ndarray, snr: np.ndarray, exponent: float = 2.0) -> np.ndarray:
    """The paper's global dissimilarity: a mean over the stations, weighted by how well each heard both samples.

    Parameters
    ----------
    local : (station, sample, sample)
        Each station's :func:`local_dissimilarity`.
    snr : (sample, station)
        On a linear scale, with 0 where a link was not heard.
    exponent : float
        A station's weight for a pair is the lower of the two SNRs to this power.

    Returns
    -------
    (sample, sample)
        A pair that no station heard gets twice the largest other value.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> local = np.array([[[0, 1], [1, 0]], [[0, 6], [6, 0]]], float)
    >>> round(float(sk.snr_weighted_fusion(local, snr=np.array([[2, 1], [2, 1]]))[0, 1]), 3)
    2.0
    """
    snr = np.asarray(snr, np.float64)
    heard = (block[column > 0] for block, column in zip(local, snr.T, strict=True))
    rule = SnrFusion(exponent, np.ones(len(local)), snr.max())
    fused = rule.fuse(heard, links := rule.links(snr), links)
    np.fill_diagonal(fused, 0)
    return cap_unrelated(fused)


def cap_unrelated(dissimilarity: np.ndarray) -> np.ndarray:
    """Give pairs that share no station ψ_max: twice the largest dissimilarity of any other pair."""
    largest = dissimilarity.max(where=dissimilarity < UNRELATED, initial=0)
    return np.where(dissimilarity == UNRELATED, 2 * largest or 1, dissimilarity).astype(np.float32, copy=False)
