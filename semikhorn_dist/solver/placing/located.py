"""Where new samples were placed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.solver.assess.cautions import NOTABLE


@dataclass(frozen=True)
class Located:
    """New samples. Positions and radii are NaN for one that shares no station with a fitted sample."""

    positions: np.ndarray
    radius90: np.ndarray
    unfamiliar: np.ndarray
    z: np.ndarray
    chances: np.ndarray
    """(sample, floor): by the sample alone."""
    floors: np.ndarray
    """(sample,): as the chart numbers them, or -1."""
    notes: tuple[str, ...] = ()
    """Warnings of the stations."""

    @classmethod
    def unplaced(cls, chances: np.ndarray) -> Self:
        count, (radii, z) = len(chances), np.full((2, len(chances)), np.nan)
        return cls(np.full((count, 2), np.nan), radii, np.ones(count, bool), z, chances, np.full(count, -1))

    @classmethod
    def joined(cls, batches: list[Self]) -> Self:
        names = [name for name in cls.__annotations__ if name != "notes"]
        return cls(**{name: np.concatenate([vars(batch)[name] for batch in batches]) for name in names}, notes=())

    @property
    def warnings(self) -> list[str]:
        placed = np.isfinite(self.positions[:, 0])
        if not placed.any() or self.unfamiliar[placed].mean() <= NOTABLE:
            return [*self.notes]
        return [
            *self.notes,
            f"{self.unfamiliar[placed].sum()} of the {placed.sum()} new samples are unlike those that the chart can "
            "vouch for. Their positions may be far off, and their radius90 is wide. Check that the stations, "
            "antennas and tones come as in the fit. If the users are somewhere new or the site has changed, "
            "survey and fit again.",
        ]
