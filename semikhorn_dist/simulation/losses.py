"""Emulate a station that misses some of its samples."""

from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.data import Rows, StationData
from semikhorn_dist.numerics.randomness import random_subset


def with_losses(station: StationData, share: float, number: int, seed: int) -> StationData:
    """Station ``number``, deaf to a random ``share`` of the samples."""
    if not share:
        return station
    kept = np.ones(station.samples, bool)
    kept[random_subset(station.samples, round(share * station.samples), f"lost at {number}", seed)] = False
    return replace(station, values=_Masked(station.values, kept))


@dataclass(frozen=True)
class _Masked:
    values: Rows
    kept: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.where(self.kept[rows, None, None], self.values[rows], 0)
