"""The nodes of the power map: where samples may be, which is near the anchors and the stations."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import POWERS

_MOST_NODES, _MOST_ALONG = 3000, 300
"""In all, and along a side. They bound the cost."""
REACH = 2.0
"""Spacings from the nearest anchor or station, beyond which there is no node."""
_STOREY = 1e3
"""Spreads: keeps floors apart in a search for neighbours."""


@dataclass(frozen=True)
class Lattice:
    nodes: np.ndarray
    """(node, 3), with the floor."""
    priors: np.ndarray
    """(node,): logarithms."""
    cell: float
    spacing: float
    """Of the anchors."""

    @classmethod
    def of(cls, places: np.ndarray, stations: np.ndarray, least_spacing: float = 0.0) -> Self:
        """From distinct (place, 3) with their floors, and (station, 2), NaN where unknown. Either may be empty."""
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
    """The usual distance to the three nearest on the same floor; a spread if there are none."""
    gaps = tree.query(tree.data, [2, 3, 4], distance_upper_bound=_STOREY / 2)[0]
    return float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else 1.0
