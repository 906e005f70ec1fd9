"""The steps in time that can be believed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array

from semikhorn_dist.data import Timeline
from semikhorn_dist.numerics.compression import spread_evenly

_LONGEST_GAP = 10
"""In typical steps."""
_ALIKE, _UNLIKE = 0.2, 0.6
"""Shares of all pairs of samples, from the most alike on."""
_WINDOW = 21
_FEWEST_LINKED = 0.2


@dataclass(frozen=True)
class Tracks:
    order: np.ndarray
    """The samples by device, then by time."""
    seconds: np.ndarray
    """(sample,)."""
    linked: np.ndarray
    """Whether each sample of that order leads on to the next."""
    step: float
    """The typical time between two."""

    @classmethod
    def of(cls, timeline: Timeline | None, descriptors: np.ndarray) -> Self | None:
        """None unless samples that follow each other are also alike, in their (sample, ...) descriptors."""
        if timeline is None:
            return None
        order = np.lexsort([timeline.seconds, timeline.tracks])
        gaps = np.where(np.diff(timeline.tracks[order]) == 0, np.diff(timeline.seconds[order]), np.nan)
        if not (gaps > 0).any():
            return None
        step, rows = float(np.median(gaps[gaps > 0])), descriptors.reshape(len(order), -1)[order]
        some = rows[spread_evenly(np.arange(len(rows)), 1000)]
        chance = _apart(some, some[np.random.default_rng(0).permutation(len(some))])
        alike, unlike = np.quantile(chance, [_ALIKE, _UNLIKE])
        apart = _apart(rows[1:], rows[:-1])
        steady = uniform_filter1d((apart < alike).astype(float), _WINDOW) > 0.5
        # Where steps are sound as a rule, the odd pair that differs is noise. Elsewhere it may be another device.
        linked = (gaps <= _LONGEST_GAP * step) & ((steady & (apart < unlike)) | ((apart < unlike).mean() > 0.9))
        is_sound = linked.mean() > _FEWEST_LINKED and steady.mean() > _FEWEST_LINKED
        return cls(order, np.nan_to_num(timeline.seconds), linked, step) if is_sound else None

    @cached_property
    def gaps(self) -> np.ndarray:
        """The seconds to the next sample of the order. Repeats count as a moment apart."""
        return np.diff(self.seconds[self.order]).clip(0.05 * self.step)

    @cached_property
    def graph(self) -> csr_array:
        """The links, both ways, as long as they last in typical steps."""
        ends = self.order[:-1][self.linked].astype(np.int32), self.order[1:][self.linked].astype(np.int32)
        forwards = csr_array((self.gaps[self.linked] / self.step, ends), (len(self.order),) * 2)
        return forwards + forwards.T

    @cached_property
    def runs(self) -> np.ndarray:
        """(sample,): the number of its unbroken stretch."""
        return np.append(0, np.cumsum(~self.linked))[np.argsort(self.order)]


def _apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean difference over what both measured; the most there is where they share nothing."""
    gaps = np.abs(a - b)
    counts = np.isfinite(gaps).sum(axis=1)
    return np.where(counts > 0, np.nansum(gaps, axis=1) / counts.clip(1), 1e30)
