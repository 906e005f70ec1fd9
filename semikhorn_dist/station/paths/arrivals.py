"""Which of a link's paths came first. Arrays have the paths on their last axis, and lengths repeat after a period."""

import numpy as np

from semikhorn_dist.station.options import STATION

_BEFORE_THE_FIRST = 0.25
"""The share of a period within which a path counts as early, and not as very late. Stored maps rest on it."""


def first_slots(lengths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(..., 1): the earliest path that is not faint; the first slot, where there are no lengths."""
    clear = (shares >= STATION.faint_share * np.fmax.reduce(shares, axis=-1, keepdims=True)) & np.isfinite(lengths)
    return np.where(clear, lengths, np.inf).argmin(axis=-1, keepdims=True)


def from_the_first(
    lengths: np.ndarray, shares: np.ndarray, periods: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The (..., 1) length of the first arrival, and how far behind it each path comes. The strongest is in slot 0."""
    slots = first_slots(centred(lengths - lengths[..., :1], periods, _BEFORE_THE_FIRST), shares)
    first = np.take_along_axis(lengths, slots, -1)
    return first, centred(lengths - first, periods, _BEFORE_THE_FIRST)


def centred(lengths: np.ndarray, periods: np.ndarray | float, before: float = 0.5) -> np.ndarray:
    """Wrapped so that the share ``before`` of a period is negative."""
    return lengths - periods * np.floor(lengths / periods + before)
