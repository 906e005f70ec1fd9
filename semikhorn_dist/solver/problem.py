"""What a method is given, and what it gives back. Lengths are in the solver's frame."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from semikhorn_dist.data import Anchors
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS, by_place
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import select
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.solver.graph import remoteness, site_graph
from semikhorn_dist.solver.measurements import Hardware, Measurements
from semikhorn_dist.solver.tracks import Tracks

if TYPE_CHECKING:
    from semikhorn_dist.solver.validation.folds import Folds

_YARDSTICKS = 4
_LONGEST_EDGE, _FARTHEST = 10.0, 6.0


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
    measurements: Measurements | None = None
    hardware: Hardware | None = None
    tracks: Tracks | None = None

    @property
    def samples(self) -> int:
        return len(self.to_anchors.indices)

    @property
    def is_anchored(self) -> bool:
        """Whether the anchors alone fix a map."""
        return len(np.unique(self.anchors.positions, axis=0)) >= FEWEST_ANCHORS

    @cached_property
    def graph(self) -> csr_array:
        return site_graph(self.neighbours, self.tracks)

    @cached_property
    def own_order(self) -> np.ndarray:
        """An order of the samples that does not depend on the one in which they came."""
        values = self.neighbours.dissimilarities
        return np.lexsort([np.where(np.isfinite(values), values, 0).sum(axis=1, dtype=float), *values[:, 3::-1].T])

    def reach(self, known: Anchors) -> np.ndarray:
        """(sample,): about how far the nearest of these is. The graph takes its scale from some of them."""
        # One long edge says that two samples are unlike, but not how far apart.
        graph = self.graph.minimum(_LONGEST_EDGE * np.median(self.graph.data))
        some = known[spread_evenly(by_place(known.positions), _YARDSTICKS)]
        along = dijkstra(graph, indices=some.samples)[:, known.samples]
        across = errors(some.positions[:, None], known.positions)
        usable = np.isfinite(along) & (across > 0) & (along > 0)
        unit = np.median(across[usable] / along[usable]) if usable.any() else 1.0
        return np.nan_to_num(remoteness(graph, known.samples)[0] * unit, posinf=1).clip(max=_FARTHEST)

    def renumbered(self) -> tuple["Problem", np.ndarray]:
        """The dissimilarities and anchors in that order, and each sample's new number.

        A long descent magnifies rounding, and with it the order in which sums are taken.
        """
        order = self.own_order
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
    """The forecast of the mean error of the samples that are no anchors."""
    notes: dict[str, Any]
    """``chosen``, ``stages`` and ``convergence``."""
    model: dict[str, np.ndarray] = field(default_factory=dict)
    """What the method needs to place new samples."""
    folds: "Folds | None" = None
    unvouched: np.ndarray | None = None
    """(sample,): those beyond what the hidden anchors tested."""
    stations: dict[int, dict[str, Any]] = field(default_factory=dict)
    """What was learned of each station, by its place in the job."""
    held_out_radii: np.ndarray | float = np.nan
    """(anchor,): ``radius90`` of ``held_out``."""


def errors(estimates: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(estimates - positions, axis=-1)


def stage(name: str, held_out: np.ndarray, anchors: Anchors, used: bool = True) -> dict[str, Any]:
    """A stage's line in the summary. Its error is None where no anchor was hidden."""
    missed = errors(held_out, anchors.positions)
    return {
        "name": name,
        "held_out_error": float(np.nanmean(missed)) if np.isfinite(missed).any() else None,
        "used": used,
    }
