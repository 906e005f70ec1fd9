"""How far one station's clock is ahead of another's, from the rhythm of the packets that both heard."""

import numpy as np

_MOST_BINS = 2**23
"""Bounds the memory: eleven hours in steps of 5 ms."""
_FINER = (1, 4, 16)
"""Steps to a tolerance. Packets that come regularly may still jitter, and both stations hear the same jitter."""
_CHANCE = 3.0
"""Deviations of a count, within which two offsets are as good."""


def clock_offset(own: np.ndarray, others: np.ndarray, tolerance_s: float) -> float:
    """What to take from the ``own`` times. It is 0 if they match as they are, or if no offset clearly does better."""
    own, others = (np.sort(times[~np.isnan(times)]) for times in (own, others))
    if not (len(own) and len(others) and tolerance_s) or _is_matched(own, others, tolerance_s).mean() > 0.5:
        return 0.0
    # It is slow to import, and every command that opens data imports this file.
    from scipy.signal import correlate

    for step in (tolerance_s / parts for parts in _FINER):
        if max(np.ptp(own), np.ptp(others)) > _MOST_BINS * step:
            break
        late, early = (np.bincount(((times - times[0]) / step).astype(int)).clip(max=1.0) for times in (own, others))
        # A packet may fall on either side of a bin's edge.
        counts = np.convolve(correlate(late, early, method="fft"), np.ones(3), "same")
        offsets = own[0] - others[0] + step * (np.arange(len(counts)) + 1 - len(early))
        good = offsets[counts > counts.max() - _CHANCE * np.sqrt(counts.max())]
        # Regular packets match after any number of intervals, so only a clock that is nearly right can be set.
        if np.ptp(good) <= 4 * step or (step == tolerance_s and good[0] < 0 < good[-1] and counts.max() > _CHANCE**2):
            best = good[np.abs(good).argmin()] if np.ptp(good) > 4 * step else good.mean()
            gaps = _gaps(own - best, others)
            offset = float(best + np.median(gaps[np.abs(gaps) <= max(3 * step, np.abs(gaps).min())]))
            before, after = (_is_matched(own - each, others, tolerance_s).sum() for each in (0, offset))
            return offset if after > 2 * before + _CHANCE**2 else 0.0
    return 0.0


def _gaps(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By how much each comes after the nearest of the others."""
    after = np.searchsorted(others, own)
    earlier, later = own - others[(after - 1).clip(0)], own - others[after.clip(max=len(others) - 1)]
    return np.where(np.abs(earlier) < np.abs(later), earlier, later)


def _is_matched(own: np.ndarray, others: np.ndarray, tolerance_s: float) -> np.ndarray:
    return np.abs(_gaps(own, others)) <= tolerance_s
