"""Emulate a station that misses some of its samples."""

from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.data import Rows, StationData


def with_losses(station: StationData, share: float, seed: list[int]) -> StationData:
    """The station, deaf to a random ``share`` of the samples."""
    if not share:
        return station
    kept = np.random.default_rng(seed).permutation(station.samples) >= round(share * station.samples)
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
