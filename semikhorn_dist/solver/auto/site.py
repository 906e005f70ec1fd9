"""What the stages of ``auto`` work on, and what each hands to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax

from semikhorn_dist.data import Anchors
from semikhorn_dist.fusion.weights import nearness
from semikhorn_dist.numerics.interpolation import select, spacings, without
from semikhorn_dist.settings import Settings
from semikhorn_dist.snekhorn.affinity import Affinity, input_affinity
from semikhorn_dist.snekhorn.embedding import Embedding
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.walks import walk_ends
from semikhorn_dist.solver.graph import remoteness
from semikhorn_dist.solver.problem import Problem, errors

if TYPE_CHECKING:
    from semikhorn_dist.solver.auto.evidence.interface import Evidence

_WALK_PERPLEXITY = 10.0
_CELL_WIDTH = 0.6
"""Of a known point's component, in units of the distance to its known neighbours."""
_SHARPEN = 1.5
_PINNED = 0.4
"""A sample acts as an anchor once its doubt is under this share of the samples' spacing."""
_EXACT = 1e-4


@dataclass(frozen=True)
class Estimate:
    visible: np.ndarray
    """(anchor,): the anchors that it was allowed to see."""
    belief: Belief
    evidence: tuple["Evidence", ...] = ()
    """What it was sharpened with, in order."""
    embedding: Embedding | None = None

    def adding(self, belief: Belief, evidence: "Evidence") -> "Estimate":
        return replace(self, belief=belief, evidence=(*self.evidence, evidence))


@dataclass(frozen=True)
class Stage:
    """One way to improve an estimate, from the anchors that it may see."""

    run: Callable[[Estimate], Estimate]
    chosen: dict[str, Any] = field(default_factory=dict)
    """Its settings, for the summary."""


class Site:
    """A problem, with what several stages derive from it."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.tracks = problem, settings, problem.tracks
        self.walk_perplexity = min(_WALK_PERPLEXITY, problem.samples / 2)
        self._affinities: dict[float, Affinity] = {}

    def affinity(self, perplexity: float) -> Affinity:
        if perplexity not in self._affinities:
            self._affinities[perplexity] = input_affinity(self.problem.neighbours, perplexity)
        return self._affinities[perplexity]

    @cached_property
    def anchor_spacing(self) -> float:
        return float(np.median(spacings(self.problem.anchors.positions))) if len(self.problem.anchors) else 1.0

    def sample_spacing(self, estimate: Estimate) -> float:
        """How far apart the samples would lie if they were spread evenly over the ground that they cover."""
        count = self.problem.samples
        return max(estimate.belief.spacing, self.anchor_spacing * np.sqrt(len(self.problem.anchors) / count) / 2)

    def is_pinned(self, belief: Belief, start: Estimate) -> np.ndarray:
        return belief.doubt < _PINNED * self.sample_spacing(start)

    def held(self, belief: Belief, visible: np.ndarray) -> Belief:
        """With the visible anchors where they were surveyed."""
        anchors, exact = self.problem.anchors[visible], np.ones((visible.sum(), 1))
        return belief.replacing(anchors.samples, Belief(anchors.positions[:, None], exact, _EXACT * exact))

    def positions(self, estimate: Estimate) -> np.ndarray:
        anchors, positions = self.problem.anchors[estimate.visible], estimate.belief.positions.copy()
        positions[anchors.samples] = anchors.positions
        return positions

    def nearest_anchors(self, visible: np.ndarray) -> Belief:
        """The anchors, weighted by exp(-dissimilarity)."""
        return self._around(self.problem.anchors[visible], *self._likely_anchors(visible))

    def walk_from_anchors(self, visible: np.ndarray) -> Belief:
        return self._walk(self.problem.anchors[visible], self._likely_anchors(visible))

    def walk_from_pinned(self, belief: Belief, start: Estimate) -> Belief:
        """As if the samples that ``belief`` pins down were anchors too. The surest always count."""
        belief = self.held(belief, start.visible)
        pinned = self.is_pinned(belief, start) | (belief.doubt <= np.quantile(belief.doubt, 0.2))
        known = Anchors(np.flatnonzero(pinned), belief.positions[pinned])
        walked = self._walk(known, self._graph_nearest(known.samples))
        if not self.tracks:
            return walked
        # Behind a corner all places look alike. Only the time since it was last pinned tells how far a device has got.
        before, after = self.tracks.graph.nonzero()
        strides = (errors(belief.positions[before], belief.positions[after]) / self.tracks.graph.data)[
            pinned[before] & pinned[after]
        ]
        gone = remoteness(self.tracks.graph, known.samples)[0].clip(max=1e9) * (
            np.median(strides) if len(strides) else 0
        )
        return replace(
            walked,
            widths=np.maximum(
                walked.widths,
                np.minimum(
                    _CELL_WIDTH * gone, np.maximum(start.belief.doubt, errors(start.belief.positions, walked.positions))
                )[:, None],
            ),
        )

    def _likely_anchors(self, visible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sample numbers of each sample's nearest visible anchors, and their weights."""
        samples = self.problem.anchors.samples
        lists = without(self.problem.to_anchors, ~visible)
        listed = np.isfinite(lists.dissimilarities)
        ends = np.where(listed, samples[lists.indices], self._graph_nearest(samples[visible])[0])
        # Far from all anchors, which of them is the least unlike says little.
        sharpness = self.sharpness * (
            2 * self.anchor_spacing / (self.problem.reach(self.problem.anchors[visible])[:, None] + 1e-9)
        ).clip(0.05, 1)
        likeness = -sharpness * lists.dissimilarities.astype(float).clip(max=1e30)
        return ends, softmax(np.where(listed, likeness, -1e300), axis=1)

    def _graph_nearest(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = remoteness(self.problem.graph, samples)[1][:, None]
        return np.where(nearest < 0, samples[0], nearest), np.ones(nearest.shape)

    def _walk(self, known: Anchors, jumps: tuple[np.ndarray, np.ndarray]) -> Belief:
        is_known = np.zeros(self.problem.samples, bool)
        is_known[known.samples] = True
        ends, chances = walk_ends(self.affinity(self.walk_perplexity).matrix, is_known, *jumps)
        return self._around(known, ends, chances**_SHARPEN)

    def _around(self, known: Anchors, samples: np.ndarray, weights: np.ndarray) -> Belief:
        """A mixture of known samples, each standing for the ground between it and the next, or the sample."""
        positions, widths = np.zeros((self.problem.samples, 2)), np.ones(self.problem.samples)
        positions[known.samples] = known.positions
        widths[known.samples] = _CELL_WIDTH * np.sqrt(spacings(known.positions) * self.anchor_spacing)
        weights = _pooled(positions[samples] @ [1, 1j], weights)
        # Beyond the survey's own size, a long way is as likely a detour, or a slower device.
        reach = self.problem.reach(known)[:, None]
        widths = np.maximum(widths[samples], _CELL_WIDTH * np.minimum(reach, reach**0.4))
        return Belief.strongest(positions[samples], np.log(weights + 1e-300), widths)

    @cached_property
    def sharpness(self) -> float:
        """The factor that makes exp(-dissimilarity) best pick the other places that stand near an anchor."""
        anchors = self.problem.anchors
        lists = select(self.problem.to_anchors, anchors.samples)
        distances = errors(anchors.positions[lists.indices], anchors.positions[:, None])
        listed = np.isfinite(lists.dissimilarities) & (distances > 0)
        rows = listed.any(axis=1)
        gaps, listed = np.where(listed, lists.dissimilarities, np.inf).astype(np.float64)[rows], listed[rows]
        gaps = np.where(listed, gaps - gaps.min(axis=1, keepdims=True, initial=np.inf), 0)
        if not gaps.any():
            return 1.0
        target = nearness(np.where(listed, distances[rows], np.inf), 0.7 * self.anchor_spacing)
        typical = np.median(gaps[gaps > 0])

        def loss(log_factor: float) -> float:
            picks = log_softmax(np.where(listed, -np.exp(log_factor) * gaps / typical, -1e30), axis=1)
            return -(target * picks).sum()

        return float(np.exp(minimize_scalar(loss, bounds=(0, 6), method="bounded").x) / typical)


def _pooled(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, with those of a row's repeats of a place given to one of them, so that other places stay in view."""
    rows, order = np.arange(len(places))[:, None], np.argsort(places, axis=1, kind="stable")
    starts = np.flatnonzero(np.diff(places[rows, order], axis=1, prepend=np.inf))
    pooled = np.zeros(places.shape)
    pooled[starts // places.shape[1], order.ravel()[starts]] = np.add.reduceat(weights[rows, order].ravel(), starts)
    return pooled
