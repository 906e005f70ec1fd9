"""The frame in which the solver works, so that nothing depends on the unit or origin of the anchors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.solver.model.belief import Belief


@dataclass(frozen=True)
class Frame:
    """A shift and a scale under which the anchors are centred, at a root-mean-square distance of 1: one "spread"."""

    origin: np.ndarray
    unit: float

    @classmethod
    def of(cls, positions: np.ndarray) -> Self:
        if not len(positions):
            return cls(np.zeros(2), 1.0)
        return cls(positions.mean(axis=0), float(np.sqrt(positions.var(axis=0).sum())) or 1.0)

    def inward(self, positions: np.ndarray) -> np.ndarray:
        # Rounding removes the last bits that the origin leaves, which would otherwise break ties.
        return np.round((positions - self.origin) / self.unit * 2**22) / 2**22

    def outward(self, positions: np.ndarray) -> np.ndarray:
        return positions * self.unit + self.origin

    def into(self, belief: Belief) -> Belief:
        return belief.moved(self.inward, 1 / self.unit)

    def out_of(self, belief: Belief) -> Belief:
        return belief.moved(self.outward, self.unit)
