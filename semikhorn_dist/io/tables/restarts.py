"""Times that run backwards, because a counter wrapped, a clock restarted, or two recordings were joined."""

import logging
from itertools import count, pairwise

import numpy as np

log = logging.getLogger(__name__)

_UNSORTED = 0.05
"""If more than this share of the links' time steps are negative, the rows are simply not sorted by time."""
_FEWEST_TURNS = 6
"""How often two series must alternate in time to count as mixed. A single late row makes two alternations."""
ROUGHER = 1.5
"""Readings of two devices or recordings differ at least this many times more than consecutive ones of either."""
CLASHING = 0.05
"""The share of rows that must conflict with another at the same time before a warning. Real logs have a few."""
_PAUSE_S = 60.0
"""The least pause that is put between two passes, so that no track is smoothed from one into the next."""


def passes(times: np.ndarray, devices: np.ndarray, links: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """Return each row's pass: the number of earlier stretches of rows that it would mix with if sorted by time.

    ``links`` number the series that can have only one value at a time, such as a station's ranges to a device. Rows
    that are only out of order, and fill a gap or come from another link, mix with none. Nor do rows whose
    (row, reading) ``values`` go on smoothly from the others', as in a table that was sorted by channel or by room.
    """
    found, rows = np.zeros(len(times), int), np.flatnonzero(np.isfinite(times))
    by_link = {int(links[own[0]]): own for own in _groups(rows, links)}
    steps = np.concatenate([np.diff(times[own]) for own in by_link.values()] or [[]])
    if not (steps > 0).any() or not 0 < (steps < 0).mean() <= _UNSORTED:
        return found
    usual, is_behind = np.median(steps[steps > 0]), np.zeros(len(times), bool)
    for own in by_link.values():
        is_behind[own] = times[own] < np.maximum.accumulate(times[own])
    for own in _groups(rows, devices):
        for stretch in np.split(own, np.flatnonzero(np.diff(times[own]) < -usual) + 1):
            if is_behind[stretch].sum() >= _FEWEST_TURNS / 2:
                link = int(np.bincount(links[stretch[is_behind[stretch]]]).argmax())
                series, earlier = stretch[links[stretch] == link], by_link[link][by_link[link] < stretch[0]]
                mixes = (_mix(earlier[found[earlier] == n], series, times, usual, values) for n in count())
                found[stretch] = next(n for n, does_mix in enumerate(mixes) if not does_mix)
    return found


def kept_apart(times: np.ndarray, passes: np.ndarray, lines: np.ndarray, source: str) -> np.ndarray:
    """Shift the times of each later pass to after the one before, by a round number of seconds, and warn of it."""
    if not passes.any():
        return times
    shift, first = 10 ** np.ceil(np.log10(np.nanmax(times) - np.nanmin(times) + _PAUSE_S)), (passes > 0).argmax()
    log.warning(
        f"{source}, line {lines[first]}: the time goes back to {times[first]:.13g} s and runs over the same span "
        f"again, as when a counter wraps, a clock restarts or recordings are joined. To keep them apart, {shift:,.0f} "
        "s are added for each such repeat. A survey or odometry by time must have these new times, or it is matched "
        "to the wrong samples. If the rows are only out of order, sort them by time."
    )
    return times + shift * passes


def _groups(rows: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    """The rows of each key, in their order."""
    order = rows[np.argsort(keys[rows], kind="stable")]
    starts = np.unique(keys[order], return_index=True)[1]
    return [order[start:end] for start, end in pairwise([*starts, len(order)])]


def _mix(earlier: np.ndarray, later: np.ndarray, times: np.ndarray, step: float, values: np.ndarray | None) -> bool:
    """Whether two series of rows alternate where they overlap in time, at their usual ``step``, and disagree."""
    if not len(earlier):
        return False
    both = np.concatenate([earlier, later])
    order = both[np.argsort(times[both], kind="stable")]
    turns = np.flatnonzero(np.diff(order < later[0]) & (np.diff(times[order]) <= step))
    start, end = max(times[earlier].min(), times[later].min()), min(times[earlier].max(), times[later].max())
    fewer = min(((times[own] >= start) & (times[own] <= end)).sum() for own in (earlier, later))
    if len(turns) < max(_FEWEST_TURNS, fewer / 2):
        return False
    if values is None:
        return True
    return _gap(values[order[turns]], values[order[turns + 1]]) > ROUGHER * _gap(values[later[:-1]], values[later[1:]])


def _gap(one: np.ndarray, other: np.ndarray) -> float:
    """The mean difference of the readings that both have. Infinite if they share none."""
    gaps = np.abs(one - other)
    return float(np.nanmean(gaps)) if np.isfinite(gaps).any() else np.inf
