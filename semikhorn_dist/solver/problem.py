"""What the solver is given, and what a method gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.numerics.interpolation import select
from semikhorn_dist.numerics.neighbours import Neighbours


@dataclass(frozen=True)
class Problem:
    """All that is known of the samples that can be placed, numbered from 0."""

    neighbours: Neighbours
    """Each sample's nearest samples."""
    anchors: Anchors
    to_anchors: Neighbours
    """Each sample's nearest anchors, as places in ``anchors``. An anchor is not its own neighbour."""
    sparse: bool = False
    """Whether the latent kernel is summed on a tree."""
    measurements: dict[str, np.ndarray] = field(default_factory=dict)
    """What ``auto`` reads beside the dissimilarity, each (sample, ...): see ``measurements.py``."""

    @property
    def samples(self) -> int:
        return len(self.to_anchors.indices)

    def renumbered(self) -> tuple["Problem", np.ndarray]:
        """All but the measurements, in an order that does not depend on the samples' own, and each sample's new number.

        A long descent magnifies rounding, and with it the order in which sums are taken.
        """
        order = np.lexsort(self.neighbours.dissimilarities[:, 3::-1].T)
        numbers = np.argsort(order).astype(np.int32)
        return Problem(
            Neighbours(numbers[self.neighbours.indices[order]], self.neighbours.dissimilarities[order]),
            Anchors(numbers[self.anchors.samples], self.anchors.positions),
            select(self.to_anchors, order),
            self.sparse,
        ), numbers


@dataclass(frozen=True)
class Solution:
    positions: np.ndarray
    """(sample, 2)."""
    radius90: np.ndarray
    held_out: np.ndarray
    """(anchor, 2): where each anchor was placed while hidden; NaN if it never was."""
    expected_error: float
    """The held-out error, scaled by how much more in doubt the samples are than the hidden anchors were."""
    notes: dict[str, Any]
    """``chosen``, ``stages`` and ``convergence``."""
    model: dict[str, np.ndarray] = field(default_factory=dict)
    """What the method needs to place new samples."""


def errors(estimates: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(estimates - positions, axis=-1)


def stage(name: str, held_out: np.ndarray, anchors: Anchors, used: bool = True) -> dict[str, Any]:
    """A stage's line in the summary."""
    return {
        "name": name,
        "held_out_error": float(np.nanmean(errors(held_out, anchors.positions))),
        "used": used,
    }
