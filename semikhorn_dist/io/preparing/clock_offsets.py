"""How far one station's clock is ahead of another's, from the rhythm of the packets that both heard."""

import numpy as np

_MOST_BINS = 2**23
"""The most time bins in a cross-correlation, which bounds the memory: eleven hours in steps of 5 ms."""
_FINER = (1, 4, 16)
"""The numbers of bins per tolerance to try. Fine bins resolve the jitter of regular packets, which both hear alike."""
_CHANCE = 3.0
"""Two offsets are equally good if their counts of matches differ by under this many standard deviations."""


def clock_offset(own: np.ndarray, others: np.ndarray, tolerance_s: float) -> float:
    """Return the seconds to subtract from the ``own`` times: 0 if they match already or no offset is clearly better."""
    own, others = (np.sort(times[~np.isnan(times)]) for times in (own, others))
    if not (len(own) and len(others) and tolerance_s) or _is_matched(own, others, tolerance_s).mean() > 0.5:
        return 0.0
    # scipy.signal is slow to import, and every command that opens data imports this file.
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
    """Return the signed time from the nearest of ``others`` to each of the ``own`` times."""
    after = np.searchsorted(others, own)
    earlier, later = own - others[(after - 1).clip(0)], own - others[after.clip(max=len(others) - 1)]
    return np.where(np.abs(earlier) < np.abs(later), earlier, later)


def _is_matched(own: np.ndarray, others: np.ndarray, tolerance_s: float) -> np.ndarray:
    return np.abs(_gaps(own, others)) <= tolerance_s
