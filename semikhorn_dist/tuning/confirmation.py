"""Whether a study's winner beats the defaults on folds that the search did not see."""

from dataclasses import dataclass
from typing import Self

import numpy as np

SEEDS = 3
"""The number of fresh seeds. Each splits the anchors into different folds."""
_CAUTION = 2.0
"""The standard errors by which the winner must lead, since it is the best of many trials on the same anchors."""


@dataclass(frozen=True)
class Confirmation:
    defaults: float
    winner: float
    """The winner's mean error, as ``defaults`` is that of the default settings. Either is infinite if a run failed."""
    is_confirmed: bool

    @classmethod
    def of(cls, defaults: np.ndarray, winner: np.ndarray, places: np.ndarray) -> Self:
        """Compare two sets of (seed, sample) errors, NaN where not scored. The samples at one place count as one."""
        means = [
            float(np.nanmean(each)) if np.isfinite(each).any(axis=1).all() else np.inf for each in (defaults, winner)
        ]
        if np.isinf(means).any():
            return cls(means[0], means[1], means[1] < means[0])
        gains = (defaults - winner)[scored := np.isfinite(defaults - winner)]
        place = np.unique(places[scored.nonzero()[1]], axis=0, return_inverse=True)[1].ravel()
        deviation = np.linalg.norm(np.bincount(place, gains - gains.mean()))
        return cls(means[0], means[1], bool(gains.sum() > _CAUTION * deviation))
