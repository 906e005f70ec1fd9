"""Each antenna's fixed phase and gain, learned from the station's own CSI.

A plane wave advances by the same phase from each antenna of a uniform row to the next. What differs between the
pairs, whatever the direction, is the hardware's. A phase that grows evenly along the row cannot be told from a
direction: it shifts all directions alike, and the solver learns that shift with the station's pose.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.station.moments import Moments
from semikhorn_dist.station.options import STATION


@dataclass(frozen=True)
class Calibration:
    response: np.ndarray
    """(antenna,): what the CSI is divided by. All 1 for an array that needs no calibration, or is no uniform row."""
    uniformity: float | None
    """Up to 1: how well the pairs of adjacent antennas agree on a sample's direction. None if that cannot be told."""

    @property
    def is_row(self) -> bool:
        return self.uniformity is not None and self.uniformity >= STATION.uniform

    @property
    def is_sound(self) -> bool:
        """Whether the array was shown to need no calibration. One that could not be tested may still need it."""
        return self.is_row and bool((self.response == 1).all())

    @property
    def gives_directions(self) -> bool:
        return self.uniformity is None or self.uniformity > STATION.no_row

    @classmethod
    def of(cls, measured: Block) -> Self:
        """From a station's block of measurements. That of ``paper`` holds none."""
        return cls(measured.arrays.get("response", np.ones(1)), measured.notes.get("uniformity"))

    @classmethod
    def learn(cls, chunks: Iterable[Moments], antennas: int, array_rows: int) -> Self:
        first = np.arange(antennas).reshape(array_rows, -1)[:, :-1]
        untouched, gains, found = np.ones(antennas, complex), np.zeros(antennas), []
        for moments in chunks if first.size > 1 else ():
            gains += moments.diagonal(0).real.sum(axis=0)
            found.append(moments.diagonal(1)[:, first.ravel()])
        if sum(map(len, found)) < STATION.fewest_samples or gains.min() < 1e-6 * gains.max():
            return cls(untouched, None)
        gains = np.sqrt(gains / gains.mean())
        steps = np.concatenate(found) / (gains[first] * gains[first + 1]).ravel()
        trust = np.ones(len(steps))
        for _ in range(STATION.calibration_rounds):
            pattern = np.linalg.eigh((steps.T * trust) @ steps.conj())[1][:, -1]
            pattern = np.exp(1j * np.angle(pattern * pattern.sum().conj()))
            agreement = (
                np.abs(steps @ pattern.conj()) ** 2 / (np.square(np.abs(steps)).sum(axis=1) + 1e-30) / first.size
            )
            # Samples with one clear path tell the most.
            trust = 1 / (1 - agreement + np.quantile(1 - agreement, 0.1) + 1e-9) ** 2
        uniformity = float((np.quantile(agreement, 0.75) * first.size - 1) / (first.size - 1))
        phases = np.pad(np.angle(pattern).reshape(first.shape).cumsum(axis=1), ((0, 0), (1, 0)))
        is_sound = (np.array([np.abs(np.angle(pattern)).max(), np.abs(gains - 1).max()]) < STATION.tolerated).all()
        return cls(
            untouched if is_sound or uniformity < STATION.uniform else gains * np.exp(1j * phases.ravel()), uniformity
        )
