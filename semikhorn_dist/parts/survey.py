"""What a part is told of the site. It never holds the truth."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Survey:
    anchors: np.ndarray
    """(sample, 2): the surveyed positions, and NaN for all other samples."""
    timestamps: np.ndarray | None
    """(sample,): in seconds. None if the data has none."""
    tracks: np.ndarray | None
    """(sample,): the devices, numbered from 0. None without timestamps."""
    poses: np.ndarray | None
    """(station, 4): x, y, z and facing_deg, with NaN for what is unknown. None if no pose was given."""
    seed: int
    unit_m: float = 1.0
    """The unit of the anchors and poses."""
    state: dict[str, np.ndarray] = field(default_factory=dict)
    """Arrays that the run keeps, and hands to the part's ``place`` with new samples."""

    @property
    def is_anchor(self) -> np.ndarray:
        return ~np.isnan(self.anchors[:, 0])

    def aligned(self, points: np.ndarray) -> np.ndarray:
        """A chart (sample, 2) under the affine map that fits the anchors best. Without anchors it stays as it is."""
        points = np.asarray(points, np.float64)
        return mapped(points, self.alignment(points))

    def alignment(self, points: np.ndarray) -> np.ndarray:
        """That map, as (3, 2): a matrix, and an offset under it."""
        known = self.is_anchor & np.isfinite(points).all(axis=1)
        return affine_map(points[known], self.anchors[known]) if known.any() else np.eye(points.shape[1] + 1, 2)


def affine_map(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The matrix, and the offset under it, that take the points nearest to the targets by least squares."""
    middle, target = points.mean(axis=0), targets.mean(axis=0)
    matrix = np.linalg.lstsq(points - middle, targets - target)[0]
    return np.vstack([matrix, target - middle @ matrix])


def mapped(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return points @ affine[:-1] + affine[-1]
