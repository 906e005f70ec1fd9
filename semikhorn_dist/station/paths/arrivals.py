"""Which of a link's paths came first. Arrays have the paths on their last axis, and lengths repeat after a period."""

import numpy as np

from semikhorn_dist.station.options import STATION

_BEFORE_THE_FIRST = 0.25
"""The fraction of a period by which a path may be early, rather than very late. Stored maps depend on this value."""


def first_slots(lengths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the (..., 1) slot of the earliest path that is not faint, or slot 0 where there are no lengths."""
    clear = (shares >= STATION.faint_share * np.fmax.reduce(shares, axis=-1, keepdims=True)) & np.isfinite(lengths)
    return np.where(clear, lengths, np.inf).argmin(axis=-1, keepdims=True)


def from_the_first(
    lengths: np.ndarray, shares: np.ndarray, periods: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first arrival's (..., 1) length, and each path's excess length. Slot 0 must hold the strongest."""
    slots = first_slots(centred(lengths - lengths[..., :1], periods, _BEFORE_THE_FIRST), shares)
    first = np.take_along_axis(lengths, slots, -1)
    return first, centred(lengths - first, periods, _BEFORE_THE_FIRST)


def centred(lengths: np.ndarray, periods: np.ndarray | float, before: float = 0.5) -> np.ndarray:
    """Wrap lengths into one period, of which the fraction ``before`` lies below 0."""
    return lengths - periods * np.floor(lengths / periods + before)
