"""The nodes of the power map: where samples may be, which is near the anchors and the stations."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import POWERS

_MOST_NODES, _MOST_ALONG = 3000, 300
"""The most nodes in all, and along one side. They bound the cost."""
REACH = 2.0
"""The distance from the nearest anchor or station beyond which there is no node, in their own spacings."""
_STOREY = 1e3
"""The distance, in spreads, that keeps floors apart in a search for neighbours."""


@dataclass(frozen=True)
class Lattice:
    nodes: np.ndarray
    """The (node, 3) x, y and floor of each node."""
    priors: np.ndarray
    """The (node,) logarithms of the prior weights."""
    cell: float
    spacing: float
    """The usual distance between neighbouring anchors, or between stations if there are no anchors."""

    @classmethod
    def of(cls, places: np.ndarray, stations: np.ndarray, least_spacing: float = 0.0) -> Self:
        """Build the lattice around the anchors' places and the stations. Either may be empty.

        ``places`` are (place, 3) distinct x, y and floor. ``stations`` are (station, 2), NaN where unknown.
        """
        floors, stations = np.union1d(places[:, 2], [0] * (not len(places))), stations[np.isfinite(stations[:, 0])]
        kinds = (places, np.unique(_on(floors, stations), axis=0))
        trees = [KDTree(points * [1, 1, _STOREY]) for points in kinds if len(points)]
        spacings = [_spacing(tree) for tree in trees]
        spacings[0] = max(spacings[0], least_spacing)
        points, margin = np.vstack(kinds)[:, :2], REACH * max(spacings)
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        cell = max(min(spacings) / POWERS.finest, float((high - low).max()) / _MOST_ALONG)
        while True:
            nodes = _on(floors, np.mgrid[low[0] : high[0] : cell, low[1] : high[1] : cell].reshape(2, -1).T)
            each = (tree.query(nodes * [1, 1, _STOREY], distance_upper_bound=margin)[0] for tree in trees)
            apart = np.min([found / spacing for found, spacing in zip(each, spacings, strict=True)], axis=0)
            if (excess := (near := apart < REACH).sum() / _MOST_NODES) <= 1:
                return cls(nodes[near], -np.square(apart[near] / POWERS.spill) / 2, cell, spacings[0])
            cell *= 1.02 * float(np.sqrt(excess))


def _on(floors: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.tile(points, (len(floors), 1)), np.repeat(floors, len(points))])


def _spacing(tree: KDTree) -> float:
    """Return the median distance to a point's three nearest on the same floor, or one spread if there are none."""
    gaps = tree.query(tree.data, [2, 3, 4], distance_upper_bound=_STOREY / 2)[0]
    return float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else 1.0
