"""Whose each sample is, and how high that device is expected to be. Heights are from the users' level."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from semikhorn_dist.constants import PRIORS
from semikhorn_dist.data import Anchors, Timeline

_WINDOW = 4.0
"""Samples: the deviation of the window over which a changing height is averaged. It then holds a key or more."""
_LIFT_M = 3.0
"""The prior deviation of such a height from its device's usual one, as on a fork."""
_DOUBT = 2.0
"""On the variance of those averages, since the errors of successive samples go together."""


@dataclass(frozen=True)
class Devices:
    numbers: np.ndarray
    """(sample,). Without tracks, each sample is a device."""
    surveyed: np.ndarray
    """(device,): the median z of its anchors, or NaN."""
    spread: float
    """The deviation of the others' heights. 0 if all are taken to be level."""
    metre: float
    order: np.ndarray | None
    """The samples by device and then by time, if they have times."""

    @classmethod
    def of(cls, count: int, timeline: Timeline | None, anchors: Anchors, metre: float) -> Self:
        numbers = np.unique(timeline.tracks, return_inverse=True)[1] if timeline else np.arange(count)
        surveyed = np.full(numbers.max() + 1, np.nan)
        z = np.full(len(anchors), np.nan) if anchors.z is None else anchors.z
        owners, z = numbers[anchors.samples][np.isfinite(z)], z[np.isfinite(z)]
        for device in np.unique(owners):
            surveyed[device] = np.median(z[owners == device])
        if len(known := surveyed[np.isfinite(surveyed)]) > 2:
            # The level is taken from these few devices, so another one lies further from it than they do.
            spread = float(np.sqrt(np.square(known).mean() * (len(known) + 1) / (len(known) - 1)))
        else:
            spread = PRIORS.device_m * metre * (1 < len(surveyed) < len(numbers))
        return cls(numbers, surveyed, spread, metre, timeline.order if timeline else None)

    def heights(
        self, samples: np.ndarray | None = None, evidence: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        """(sample,): given these samples' precisions, and those times the heights that they tell."""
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
        """The heights along one track, if they clearly change by more than devices differ. Otherwise its ``level``."""
        means = gaussian_filter1d([weighted - level * precisions, precisions], _WINDOW, mode="constant")
        pulls, holds = np.sqrt(2 * np.pi) * _WINDOW * means
        holds += (_LIFT_M * self.metre) ** -2
        rises = pulls / holds
        least = (PRIORS.device_m * self.metre) ** 2 + _DOUBT * np.mean(1 / holds)
        return level + rises if rises.var() > least else level

    def are_lifted(self, heights: np.ndarray) -> np.ndarray:
        """(sample,): whether its device has more than one of these ``heights``."""
        some = np.zeros(len(self.surveyed))
        some[self.numbers] = heights
        return np.isin(self.numbers, self.numbers[heights != some[self.numbers]])
