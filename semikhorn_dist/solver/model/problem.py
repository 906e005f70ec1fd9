"""The input of a method: the samples' graph, the anchors and the observations. Lengths are in the solver's frame."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from semikhorn_dist.constants import GRAPH, NOISE, START
from semikhorn_dist.data import Anchors, Timeline
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS, by_place
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import select, spacings, without
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.numerics.randomness import keyed_uniform
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.devices import Devices
from semikhorn_dist.solver.model.graph import SampleGraph, remoteness
from semikhorn_dist.solver.model.observations import Hardware, Observations

_THINNING = 7
"""Spacing is measured on one sample in this many, which hides the clumps that estimates form."""
_WITNESSES = 200
"""The number of anchors that is enough for a median."""


@dataclass(frozen=True)
class Problem:
    """All that is known of the samples that can be placed, numbered from 0."""

    graph: SampleGraph
    anchors: Anchors
    to_anchors: Neighbours
    """Each sample's nearest anchors, as indices into ``anchors``. An anchor is not its own neighbour."""
    sparse: bool = False
    """Whether the latent kernel is summed on a tree."""
    observations: Observations | None = None
    hardware: Hardware | None = None
    settings: Settings = field(default_factory=Settings)
    timeline: Timeline | None = None
    repeats: tuple[np.ndarray, Observations] | None = None
    """For powers alone, every recording at an anchor: the sample that stands for each, and its observations."""
    is_update: bool = False
    """Whether this updates a fit. The anchors may then be from another day than the rest, and easier to place."""
    level: float = np.nan
    """The z of the users, from which the anchors' heights count."""

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def samples(self) -> int:
        return len(self.to_anchors.indices)

    @property
    def is_anchored(self) -> bool:
        """Whether the anchors alone fix a map."""
        return len(np.unique(self.anchors.positions, axis=0)) >= FEWEST_ANCHORS

    @cached_property
    def is_anchor(self) -> np.ndarray:
        return np.isin(np.arange(self.samples), self.anchors.samples)

    @cached_property
    def devices(self) -> Devices:
        return Devices.of(self.samples, self.timeline, self.anchors, self.hardware.metre if self.hardware else 0.0)

    @property
    def recorded(self) -> tuple[Anchors, Observations]:
        """The anchors with all their repeated recordings, and the observations of those."""
        assert self.repeats
        numbers, observations = self.repeats
        places, seen = np.zeros(self.samples, np.int64), self.is_anchor[numbers]
        places[self.anchors.samples] = np.arange(len(self.anchors))
        return self.anchors[places[numbers[seen]]], observations[seen]

    def hiding(self, hidden: np.ndarray) -> "Problem":
        """Return the problem without the anchors of this mask. Nothing of their positions is left in it."""
        lists = without(self.to_anchors, hidden)
        numbers = (np.cumsum(~hidden) - 1).clip(0).astype(np.int32)
        return replace(self, anchors=self.anchors[~hidden], to_anchors=replace(lists, indices=numbers[lists.indices]))

    @cached_property
    def drawn(self) -> np.ndarray:
        """The samples in a random order, without the repeats in a stay.

        Each has a random key of its own, so rounding that moves one sample leaves the order of the others.
        """
        order = np.argsort(keyed_uniform(self.graph.ranks, self.seed))
        return order[self.graph.distinct[order] | self.is_anchor[order]]

    @cached_property
    def anchor_spacing(self) -> float:
        return float(np.median(spacings(self.anchors.positions))) if len(self.anchors) else 1.0

    @property
    def walk_spacing(self) -> float:
        """The median distance from an anchor to other devices' anchors. New walks will lie as far from the survey."""
        some = spread_evenly(by_place(self.anchors.positions), _WITNESSES)
        devices = self.devices.numbers[self.anchors.samples]
        apart = cdist(self.anchors.positions[some], self.anchors.positions)
        nearest = np.where(devices[some, None] == devices, np.inf, apart).min(axis=1, initial=np.inf)
        return float(np.median(nearest)) if len(some) and np.isfinite(nearest).all() else 0.0

    def sample_spacing(self, belief: Belief) -> float:
        """How far apart the samples would lie if they were spread evenly over the ground that they cover."""
        some, count = self.drawn[: max(5, len(self.drawn) // _THINNING)], len(self.drawn)
        found = np.median(spacings(belief.positions[some])) * np.sqrt(len(some) / count)
        return float(max(found, self.anchor_spacing * np.sqrt(len(self.anchors) / count) / 2))

    def is_pinned(self, belief: Belief, chart: Belief) -> np.ndarray:
        """Return the (sample,) mask of pinned samples: those known to well within the sample spacing on ``chart``."""
        return belief.expected_error < START.pinned * self.sample_spacing(chart)

    def held(self, belief: Belief) -> Belief:
        """Return the belief with the anchors fixed where they were surveyed."""
        return belief.replacing(self.anchors.samples, Belief.around(self.anchors.positions, NOISE.finest))

    def positions(self, belief: Belief) -> np.ndarray:
        positions = belief.positions.copy()
        positions[self.anchors.samples] = self.anchors.positions
        return positions

    @cached_property
    def anchor_remoteness(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's graph distance to the nearest anchor, and that anchor's sample number."""
        return remoteness(self.graph.edges, self.anchors.samples)

    @cached_property
    def anchor_reach(self) -> np.ndarray:
        return self.reach(self.anchors)

    def reach(self, known: Anchors) -> np.ndarray:
        """Estimate the (sample,) distance to the nearest ``known`` sample. A few of those give the graph its scale."""
        # One long edge says that two samples are unlike, but not how far apart.
        edges = self.graph.edges.minimum(GRAPH.longest_edge * np.median(self.graph.edges.data))
        some = known[spread_evenly(by_place(known.positions), GRAPH.yardsticks)]
        along = dijkstra(edges, indices=some.samples)[:, known.samples]
        across = errors(some.positions[:, None], known.positions)
        usable = np.isfinite(along) & (across > 0) & (along > 0)
        unit = np.median(across[usable] / along[usable]) if usable.any() else 1.0
        return np.nan_to_num(remoteness(edges, known.samples)[0] * unit, posinf=1).clip(max=GRAPH.farthest)

    def renumbered(self) -> tuple["Problem", np.ndarray]:
        """Return the problem's dissimilarities and anchors in the graph's own order, and each sample's new number.

        A long descent magnifies rounding, and with it the order in which sums are taken.
        """
        order, numbers, lists = self.graph.order, self.graph.ranks.astype(np.int32), self.graph.neighbours
        return Problem(
            SampleGraph(Neighbours(numbers[lists.indices[order]], lists.dissimilarities[order])),
            Anchors(numbers[self.anchors.samples], self.anchors.positions),
            select(self.to_anchors, order),
            self.sparse,
            settings=self.settings,
        ), numbers


def errors(estimates: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(estimates - positions, axis=-1)
