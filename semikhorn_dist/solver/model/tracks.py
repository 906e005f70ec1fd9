"""Tracks: which consecutive samples of a device can be trusted to be close together, and where it stood still."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array

from semikhorn_dist.constants import TRACKS
from semikhorn_dist.data import Timeline
from semikhorn_dist.numerics.compression import spread_evenly

_PAIRS = 1000
"""The number of random pairs of samples from which the quantiles of chance differences are taken."""
_MOMENT = 0.05
"""The least gap, in typical steps."""


@dataclass(frozen=True)
class Tracks:
    order: np.ndarray
    """The samples by device, then by time."""
    gaps: np.ndarray
    """The time from each sample in ``order`` to the next, in typical steps. Infinite where the track breaks."""
    still: np.ndarray
    """Whether the device stood still over each gap."""
    times: np.ndarray
    """The (sample,) time of recording, in whole steps. A long pause of all devices is cut short."""

    @classmethod
    def of(cls, timeline: Timeline | None, descriptors: np.ndarray) -> Self | None:
        """Build the tracks.

        Returns None unless consecutive samples are also alike in their (sample, ...) descriptors.
        """
        if timeline is None or not (step := timeline.step_s):
            return None
        order = timeline.order
        seconds = np.where(np.diff(timeline.tracks[order]) == 0, np.diff(timeline.seconds[order]), np.nan)
        steps, rows = _shared_out(seconds / step), descriptors.reshape(len(order), -1)[order]
        apart = _apart(rows[1:], rows[:-1])
        still = _standing(rows, apart)
        alike, unlike = np.quantile(_by_chance(rows[np.append(True, ~still)]), [TRACKS.alike, TRACKS.unlike])
        steady = still | (uniform_filter1d((apart < alike).astype(float), TRACKS.window) > 0.5)
        # Where steps are sound as a rule, the odd pair that differs is noise. Elsewhere it may be another device.
        sound = (steady & (apart < unlike)) | still | ((apart < unlike)[~still].sum() > TRACKS.rule * (~still).sum())
        linked = (steps <= TRACKS.longest_gap) & sound
        if min(linked.mean(), steady.mean()) <= TRACKS.fewest_linked:
            return None
        ticks, tick = np.unique(np.nan_to_num(timeline.seconds / step), return_inverse=True)
        times = np.rint(np.diff(ticks, prepend=ticks[0]).clip(max=TRACKS.longest_gap).cumsum()).astype(np.int64)[tick]
        return cls(order, np.where(linked, steps.clip(_MOMENT), np.inf), still & linked, times)

    def among(self, kept: np.ndarray) -> "Tracks":
        """Return the tracks of the ``kept`` samples, renumbered. The others are repeats, so their time is cut out."""
        places = np.flatnonzero(kept[self.order])
        order, gaps = (kept.cumsum() - 1)[self.order[places]], places[1:] - 1
        return Tracks(order, self.gaps[gaps], self.still[gaps], self.times[kept])

    def thinned(self, every: int, also: np.ndarray) -> tuple["Tracks", np.ndarray]:
        """Keep one sample in ``every``, and those of the mask ``also``. Returns their tracks and their old numbers."""
        places = np.flatnonzero((np.arange(len(self.order)) % every == 0) | also[self.order])
        samples = self.order[places]
        gaps, moves = (np.add.reduceat(each[: places[-1]], places[:-1]) for each in (self.gaps, ~self.still))
        return Tracks(np.arange(len(samples)), gaps, moves == 0, self.times[samples] // every), samples

    @property
    def linked(self) -> np.ndarray:
        return np.isfinite(self.gaps)

    @cached_property
    def strides(self) -> np.ndarray:
        """The gaps as ground covered: a whole stay counts as one step."""
        stays = np.cumsum(~self.still)
        return np.where(self.still, 1 / np.bincount(stays)[stays], self.gaps)

    @cached_property
    def graph(self) -> csr_array:
        """The symmetric sparse matrix of links between consecutive samples, with the strides as lengths."""
        ends = self.order[:-1][self.linked].astype(np.int32), self.order[1:][self.linked].astype(np.int32)
        forwards = csr_array((self.strides[self.linked], ends), (len(self.order),) * 2)
        return forwards + forwards.T

    def by_sample(self, of_gaps: np.ndarray) -> np.ndarray:
        """Turn values of the gaps into (sample,) values: each sample gets that of the gap before it, the first 0."""
        return np.append(np.zeros(1, of_gaps.dtype), of_gaps)[np.argsort(self.order)]

    @cached_property
    def runs(self) -> np.ndarray:
        """The (sample,) number of the unbroken stretch of track that each sample lies on."""
        return self.by_sample(np.cumsum(~self.linked))


def _shared_out(steps: np.ndarray) -> np.ndarray:
    """Let samples with one timestamp share a typical step evenly, since their times were likely rounded."""
    ticks = np.append(0, (steps != 0).cumsum())
    shares = 1 / np.bincount(ticks)[ticks[:-1]]
    return np.where(steps == 0, shares, steps - (1 - shares))


def _standing(rows: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Return the mask of the gaps over which the device stood still.

    There, samples differ no more across a whole window than from one to the next, and far less than unlike ones do.
    """
    places, half = np.arange(len(apart)), TRACKS.window // 2
    across = _apart(rows[(places + half).clip(max=len(apart))], rows[(places - half).clip(0)])
    far = np.quantile(_by_chance(rows), 0.99)
    near, wide = (uniform_filter1d(each.clip(max=far), TRACKS.window) for each in (apart, across))
    still = (wide <= TRACKS.still_growth * near + 1e-9 * far) & (near < TRACKS.still_share * far)
    # Noise would break a long stay into many.
    return uniform_filter1d(still.astype(float), TRACKS.window) > 0.5


def _by_chance(rows: np.ndarray) -> np.ndarray:
    some = rows[spread_evenly(np.arange(len(rows)), _PAIRS)]
    return _apart(some, some[np.random.default_rng(0).permutation(len(some))])


def _apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return each pair of rows' mean absolute difference over what both measured. Huge if they share nothing."""
    gaps = np.abs(a - b)
    counts = np.isfinite(gaps).sum(axis=1)
    return np.where(counts > 0, np.nansum(gaps, axis=1) / counts.clip(1), 1e3)
