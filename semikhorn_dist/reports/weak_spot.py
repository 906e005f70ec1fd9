"""The part of a site in which a run's positions are worst."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.data.survey import side_by_side
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.numerics.randomness import random_subset

_SHARE, _FEWEST = 0.05, 10
"""A part is a sample's nearest neighbours: this share of all, and at least this many, to rule out chance."""
_MOST_COMPARED = 2000
"""The most samples that are compared. A random subset of this size shows any such part."""


def weak_spot(chart: Chart, truth: np.ndarray | None) -> dict[str, Any] | None:
    """The part with the largest median error, or without enough truth the largest median radius90.

    None if too few samples have either.
    """
    floors = chart.floors.clip(0)
    measures = [] if truth is None else [("error", truth, np.linalg.norm(chart.positions - truth, axis=1))]
    for name, places, values in [*measures, ("radius90", chart.positions, chart.radius90)] if chart.has_scale else ():
        known = np.flatnonzero(~chart.is_anchor & np.isfinite(values + places[:, 0]))
        if len(known) < 3 * _FEWEST:
            continue
        some = known[random_subset(len(known), _MOST_COMPARED, "weak spot")]
        apart, values = side_by_side(places[some], floors[some]), values[some]
        distances, parts = KDTree(apart).query(apart, max(_FEWEST, round(_SHARE * len(some))))
        # Of the many parts that share the worst median, the one with the worst mean lies in their middle.
        worst = np.lexsort((values[parts].mean(axis=1), np.median(values[parts], axis=1)))[-1]
        x, y = places[some[worst]].tolist()
        return {
            "measure": name,
            "x": x,
            "y": y,
            "floor": chart.floor_names()[some[worst]] if len(chart.notes.get("floors", ())) > 1 else None,
            "radius": float(np.quantile(distances[worst], 0.9)),
            "inside": float(np.median(values[parts[worst]])),
            "elsewhere": float(np.median(np.delete(values, parts[worst]))),
        }
    return None
