"""Judge a tracked position by the fitted samples near it: its radius, and whether the map was tested there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import BELIEF
from semikhorn_dist.solver.placing.located import Placed
from semikhorn_dist.solver.placing.placer import Placer


@dataclass(frozen=True)
class Surroundings:
    """The fitted samples, for look-up by position. Arrays are (fitted sample, ...), in the user's frame."""

    numbers: np.ndarray
    positions: np.ndarray
    radius90: np.ndarray
    unfamiliar: np.ndarray
    heard: np.ndarray
    z: np.ndarray
    reaches: np.ndarray
    """The distance from each fitted sample within which the map counts as tested."""

    @classmethod
    def of(cls, placer: Placer) -> Self:
        chart, own = placer.chart, placer.references
        known = placer.stored[0].fit.map
        # Given poses are valid outside the fitted area too. Learned station positions were tested only inside it.
        is_posed = bool(known and known.readings and known.readings.is_posed)
        reaches = BELIEF.tail_width * placer.widths + (np.inf if is_posed else 0)
        arrays = chart.positions, chart.radius90, chart.unfamiliar, chart.heard, chart.z
        positions, radii, unfamiliar, heard, z = (values[own] for values in arrays)
        return cls(own, positions, radii, unfamiliar, heard, z, reaches)

    def least_radii(self, positions: np.ndarray) -> np.ndarray:
        """Return the median radius of the fitted samples near each position. No track removes the map's own error."""
        return np.median(self.radius90[self._around(positions)[1]], axis=1)

    def vouch(self, placed: Placed, rows: np.ndarray) -> np.ndarray:
        """Widen the radii of these ``rows``, and fill in their other fields, from the fitted samples near them.

        The rows have a position and a radius, but were compared with no fitted sample. Returns the mask of those that
        lie where the map has been tested.
        """
        found = placed.located
        distances, around = self._around(found.positions[rows])
        first, own = around[:, 0], found.radius90[rows]
        # The fitted radii hold the error of the map, and the noise of a smoother, which is about half that of a filter.
        radii = np.hypot(own, np.sqrt((np.median(self.radius90[around], axis=1) ** 2 - (own / 2) ** 2).clip(0)))
        found.radius90[rows] = np.maximum(radii, self.radius90[first] * self.unfamiliar[first])
        found.unfamiliar[rows] = self.unfamiliar[first]
        found.z[rows] = np.where(np.isnan(found.z[rows]), self.z[first], found.z[rows])
        placed.nearest[rows], placed.expected[rows] = self.numbers[first], self.heard[first]
        return (distances <= self.reaches[around] + own[:, None]).any(axis=1)

    def _around(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._tree.query(positions, [*range(1, min(BELIEF.components, len(self.numbers)) + 1)])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.positions)
