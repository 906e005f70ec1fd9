"""What a part is told of the site. It never holds the true positions of samples other than the anchors."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Survey:
    """All that is known of the site beside the signal. A whole method of your own is given this, and never the truth.

    Parameters
    ----------
    anchors : (sample, 2)
        The surveyed positions, with NaN for all other samples.
    timestamps : (sample,) or None
        The time of each sample in seconds.
    tracks : (sample,) or None
        The device of each sample, numbered from 0. It is None without timestamps.
    poses : (station, 4) or None
        Each station's x, y, z and ``facing_deg``, with NaN for what is unknown.
    seed : int
        The run's seed.
    unit_m : float
        The unit of the anchors and poses, in metres.
    state : dict of arrays
        The run keeps what a part puts here, and hands it to the part's ``place`` with new samples.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> anchors = np.array([[0, 0], [10, 0], [0, 10], [np.nan, np.nan]])
    >>> survey = sk.Survey(anchors=anchors, timestamps=None, tracks=None, poses=None, seed=0)
    >>> survey.aligned([[0, 0], [1, 0], [0, 1], [1, 1]])[3].round(3)
    array([10., 10.])
    """

    anchors: np.ndarray
    timestamps: np.ndarray | None
    tracks: np.ndarray | None
    poses: np.ndarray | None
    seed: int
    unit_m: float = 1.0
    state: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def is_anchor(self) -> np.ndarray:
        """(sample,): whether the sample was surveyed."""
        return ~np.isnan(self.anchors[:, 0])

    def aligned(self, points: np.ndarray) -> np.ndarray:
        """A chart (sample, 2) under the affine map that fits the anchors best. Without anchors it stays as it is."""
        points = np.asarray(points, np.float64)
        return mapped(points, self.alignment(points))

    def alignment(self, points: np.ndarray) -> np.ndarray:
        """Return the affine map that :meth:`aligned` applies, as (3, 2): a matrix, with the offset as the last row."""
        known = self.is_anchor & np.isfinite(points).all(axis=1)
        return affine_map(points[known], self.anchors[known]) if known.any() else np.eye(points.shape[1] + 1, 2)


def affine_map(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the least-squares affine map from points to targets: a matrix, with the offset as the last row."""
    middle, target = points.mean(axis=0), targets.mean(axis=0)
    matrix = np.linalg.lstsq(points - middle, targets - target)[0]
    return np.vstack([matrix, target - middle @ matrix])


def mapped(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return points @ affine[:-1] + affine[-1]
