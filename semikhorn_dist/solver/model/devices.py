"""Which device each sample belongs to, and that device's height. Heights count from the users' common level."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from semikhorn_dist.constants import PRIORS
from semikhorn_dist.data import Anchors, Timeline

_WINDOW = 4.0
"""The deviation, in samples, of the window that averages a changing height. It spans at least one key sample."""
_LIFT_M = 3.0
"""The prior deviation of a changing height from its device's usual one, in metres, as on a forklift."""
_DOUBT = 2.0
"""The factor on the variance of the averaged heights, since the errors of successive samples are correlated."""


@dataclass(frozen=True)
class Devices:
    numbers: np.ndarray
    """The (sample,) number of each sample's device. Without tracks, each sample is a device of its own."""
    surveyed: np.ndarray
    """The (device,) median z of each device's anchors, or NaN."""
    spread: float
    """The prior deviation of the heights that were not surveyed. 0 if those devices are all taken to be level."""
    metre: float
    order: np.ndarray | None
    """The samples sorted by device and then by time, or None without timestamps."""

    @classmethod
    def of(cls, count: int, timeline: Timeline | None, anchors: Anchors, metre: float) -> Self:
        numbers = np.unique(timeline.tracks, return_inverse=True)[1] if timeline else np.arange(count)
        surveyed = np.full(numbers.max() + 1, np.nan)
        z = np.full(len(anchors), np.nan) if anchors.z is None else anchors.z
        owners, z = numbers[anchors.samples][np.isfinite(z)], z[np.isfinite(z)]
        for device in np.unique(owners):
            surveyed[device] = np.median(z[owners == device])
        if len(known := surveyed[np.isfinite(surveyed)]) > 2:
            # The level is estimated from these few devices, so another one lies further from it than they do.
            spread = float(np.sqrt(np.square(known).mean() * (len(known) + 1) / (len(known) - 1)))
        else:
            spread = PRIORS.device_m * metre * (1 < len(surveyed) < len(numbers))
        return cls(numbers, surveyed, spread, metre, timeline.order if timeline else None)

    def heights(
        self, samples: np.ndarray | None = None, evidence: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        """Return the (sample,) heights of the devices.

        ``evidence`` has, for these ``samples``, the precisions of their measured heights, and those heights times the
        precisions.
        """
        found = np.zeros(len(self.surveyed))
        if evidence and self.spread:
            precision, weighted = (np.bincount(self.numbers[samples], each, len(found)) for each in evidence)
            found = weighted / (precision + self.spread**-2)
        levels = np.where(np.isnan(self.surveyed), found, self.surveyed)[self.numbers]
        if evidence is None or self.order is None:
            return levels
        own = np.zeros((2, len(levels)))
        own[:, samples] = evidence
        for track in np.split(self.order, np.flatnonzero(np.diff(self.numbers[self.order])) + 1):
            levels[track] = self._along(own[0, track], own[1, track], levels[track[0]])
        return levels

    def _along(self, precisions: np.ndarray, weighted: np.ndarray, level: float) -> np.ndarray | float:
        """Return the heights along one track if they clearly vary more than devices differ, and else its ``level``."""
        means = gaussian_filter1d([weighted - level * precisions, precisions], _WINDOW, mode="constant")
        pulls, holds = np.sqrt(2 * np.pi) * _WINDOW * means
        holds += (_LIFT_M * self.metre) ** -2
        rises = pulls / holds
        least = (PRIORS.device_m * self.metre) ** 2 + _DOUBT * np.mean(1 / holds)
        return level + rises if rises.var() > least else level

    def are_lifted(self, heights: np.ndarray) -> np.ndarray:
        """Return the (sample,) mask of the samples whose device has more than one height among these ``heights``."""
        some = np.zeros(len(self.surveyed))
        some[self.numbers] = heights
        return np.isin(self.numbers, self.numbers[heights != some[self.numbers]])
