"""Whose each sample is, and how high that device is expected to be. Heights are from the users' level."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.constants import PRIORS
from semikhorn_dist.data import Anchors


@dataclass(frozen=True)
class Devices:
    numbers: np.ndarray
    """(sample,). Without tracks, each sample is a device."""
    surveyed: np.ndarray
    """(device,): the median z of its anchors, or NaN."""
    spread: float
    """The deviation of the others' heights. 0 if all are taken to be level."""

    @classmethod
    def of(cls, numbers: np.ndarray, anchors: Anchors, metre: float) -> Self:
        surveyed = np.full(numbers.max() + 1, np.nan)
        z = np.full(len(anchors), np.nan) if anchors.z is None else anchors.z
        owners, z = numbers[anchors.samples][np.isfinite(z)], z[np.isfinite(z)]
        for device in np.unique(owners):
            surveyed[device] = np.median(z[owners == device])
        if len(known := surveyed[np.isfinite(surveyed)]) > 2:
            # The level is taken from these few devices, so another one lies further from it than they do.
            variance = np.square(known).mean() * (len(known) + 1) / (len(known) - 1)
            return cls(numbers, surveyed, float(np.sqrt(variance)))
        return cls(numbers, surveyed, PRIORS.device_m * metre * (1 < len(surveyed) < len(numbers)))

    def heights(
        self, samples: np.ndarray | None = None, evidence: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        """(sample,): given these samples' precisions, and those times the heights that they tell."""
        found = np.zeros(len(self.surveyed))
        if evidence and self.spread:
            precision, weighted = (np.bincount(self.numbers[samples], each, len(found)) for each in evidence)
            found = weighted / (precision + self.spread**-2)
        return np.where(np.isnan(self.surveyed), found, self.surveyed)[self.numbers]
