"""Where a further anchor would help most."""

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.jobs.chart import Chart

_NOTABLE = 0.1
"""Anchors are advised only if they could remove at least this share of the sum of all radii."""
_WORSE = 1.5
"""A sample gains from a new anchor only if its radius is over this many times that of samples beside anchors."""


def next_anchors(chart: Chart, count: int = 5, allowed: np.ndarray | None = None) -> np.ndarray:
    """Return the samples at which a new anchor would shrink the nearby radii most, each well apart from the others.

    Only samples in the mask ``allowed`` are chosen, but the radii of all count towards their gain.
    """
    free = np.flatnonzero(~chart.is_anchor & np.isfinite(chart.radius90))
    if not len(free):
        return free
    size = np.linalg.norm(chart.positions[free].std(axis=0))
    places = np.column_stack([chart.positions, 100 * size * chart.floors])
    doubt, chosen = _removable(chart, places, free), list[np.intp]()
    if doubt.sum() < _NOTABLE * chart.radius90[free].sum():
        return free[chosen]
    # An anchor helps about twice as many samples as there are for each anchor.
    reach = int(np.clip(2 * len(free) / max(1, chart.is_anchor.sum()), 1, min(len(free), 50)))
    around = KDTree(places[free]).query(places[free], range(1, reach + 1))[1]
    least = _NOTABLE * doubt[around].sum(axis=1).max()
    is_allowed = True if allowed is None else allowed[free]
    while len(chosen) < count and (gains := doubt[around].sum(axis=1) * (doubt > 0) * is_allowed).max() > least:
        chosen.append(gains.argmax())
        doubt[np.linalg.norm(places[free] - places[free[chosen[-1]]], axis=1) <= 0.2 * size] = 0
    return free[chosen]


def _removable(chart: Chart, places: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the part of each ``free`` sample's radius that more anchors could remove.

    A sample that is uncertain although an anchor is near lacks signal, and more anchors would not help it.
    """
    radii, unfamiliar = chart.radius90[free], chart.unfamiliar[free]
    if not chart.is_anchor.any():
        return radii.copy()
    remoteness = KDTree(places[chart.is_anchor]).query(places[free])[0]
    near, usual = np.quantile(remoteness, [0.2, 0.5])
    excess = (radii - _WORSE * radii[remoteness <= near].mean()).clip(0) * (remoteness > usual)
    # Unfamiliar samples, which lie outside the survey, come first, wherever the chart has put them.
    return np.where(unfamiliar, 4 * radii, excess)
