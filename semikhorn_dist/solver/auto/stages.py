"""The stages of ``auto``. Each turns one estimate into another, from the anchors that it may see."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree
from scipy.special import log_softmax, softmax

from semikhorn_dist.data import Anchors
from semikhorn_dist.fusion.weights import nearness
from semikhorn_dist.jobs.sampling import by_place
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import select, without
from semikhorn_dist.settings import Settings
from semikhorn_dist.snekhorn.affinity import Affinity, input_affinity
from semikhorn_dist.snekhorn.embedding import Embedding, Prior, embed
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.evidence.bearings import Bearings
from semikhorn_dist.solver.auto.evidence.radio_map import RadioMap
from semikhorn_dist.solver.auto.evidence.virtual_anchors import VirtualAnchor, find_virtual_anchors
from semikhorn_dist.solver.auto.walks import walk_ends
from semikhorn_dist.solver.problem import Problem, errors

WALK_PERPLEXITY = 10.0
_CELL_WIDTH = 0.6
"""Of a known point's component, in units of the distance to its known neighbours."""
_SHARPEN = 1.5
_MAP_POINTS = 4096
_ANCHOR_TRUST = 5.0
_BEARING_ROUNDS = 3
_PINNED = 0.15
"""A sample acts as an anchor once its doubt is under this share of the anchors' spacing."""
_SURVEY_POINTS = 700
_NEARLY_ALL = 0.995


@dataclass(frozen=True)
class Estimate:
    visible: np.ndarray
    """(anchor,): the anchors that it was allowed to see."""
    belief: Belief
    radio_map: RadioMap | None = None
    bearings: Bearings | None = None
    embedding: Embedding | None = None


class Stages:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.spacing = float(np.median(_spacings(problem.anchors.positions)))
        self.sample_spacing = self.spacing * np.sqrt(len(problem.anchors) / problem.samples)
        self.sharpness = _sharpness(problem, 0.7 * self.spacing)
        self._affinities: dict[float, Affinity] = {}

    def affinity(self, perplexity: float) -> Affinity:
        if perplexity not in self._affinities:
            self._affinities[perplexity] = input_affinity(self.problem.neighbours, perplexity)
        return self._affinities[perplexity]

    @property
    def walk_perplexity(self) -> float:
        return min(WALK_PERPLEXITY, self.problem.samples / 2)

    def nearest_anchors(self, visible: np.ndarray) -> Estimate:
        """The regression: the anchors, weighted by exp(-dissimilarity)."""
        return Estimate(visible, self._around(self.problem.anchors[visible], *self._likely_anchors(visible)))

    def walks(self, estimate: Estimate) -> Estimate:
        return replace(estimate, belief=self._walk(estimate.visible, self.problem.anchors[estimate.visible]))

    def embedding(self, estimate: Estimate, perplexity: float, latent_scale: float, prior_weight: float) -> Estimate:
        """Anchored t-SNEkhorn, in which the estimate so far holds each sample as firmly as it is sure."""
        belief, start = estimate.belief, self.positions(estimate)
        fixed = np.zeros(len(start), bool)
        fixed[self.problem.anchors.samples[estimate.visible]] = True
        fixed |= belief.doubt < _PINNED * self.spacing
        found = embed(
            self.affinity(perplexity),
            start,
            fixed=fixed,
            latent_scale=latent_scale,
            prior=Prior(start, prior_weight / belief.doubt**2),
            max_iterations=self.settings.max_iterations,
            approximate=self.problem.sparse,
        )
        shift = np.where(fixed[:, None], 0, found.positions - start)
        return replace(estimate, belief=replace(belief, points=belief.points + shift[:, None]), embedding=found)

    def radio_map(self, estimate: Estimate, knots: int, rounds: int) -> Estimate:
        """Fit the map to the estimates and the estimates to the map, in turn."""
        descriptors, prior = self.problem.measurements["descriptors"], estimate.belief.with_tails()
        trust = np.ones(len(descriptors))
        trust[self.problem.anchors.samples[estimate.visible]] = _ANCHOR_TRUST
        for _ in range(rounds):
            positions = self.positions(estimate)
            some = spread_evenly(by_place(positions), _MAP_POINTS)
            fitted = RadioMap.fit(positions[some], trust[some], descriptors[some], knots)
            estimate = replace(estimate, belief=fitted.update(prior, self.problem.measurements), radio_map=fitted)
        return estimate

    def bearings(self, estimate: Estimate) -> Estimate:
        """Learn virtual_anchors from the anchors, then again from all the samples that those pin down."""
        directions, shares = self.problem.measurements["directions"], self.problem.measurements["shares"]
        known = anchors = self.problem.anchors[estimate.visible]
        prior = estimate.belief
        virtual_anchors: list[list[VirtualAnchor]] = [[] for _ in range(directions.shape[1])]
        for number in range(_BEARING_ROUNDS):
            some = known[spread_evenly(by_place(known.positions), _SURVEY_POINTS)]
            virtual_anchors = [
                find_virtual_anchors(
                    some.positions,
                    directions[some.samples, b],
                    shares[some.samples, b],
                    earlier,
                    self.settings.seed + number,
                )
                for b, earlier in enumerate(virtual_anchors)
            ]
            if not any(virtual_anchors):
                break
            fitted = Bearings.of(virtual_anchors, known.positions, directions[known.samples])
            estimate = replace(
                estimate, belief=fitted.update(prior.with_tails(), self.problem.measurements), bearings=fitted
            )
            pinned = estimate.belief.doubt < _PINNED * self.spacing
            pinned[anchors.samples] = True
            if (
                number + 1 == _BEARING_ROUNDS
                or pinned.sum() < 1.02 * len(known)
                or len(known) > _NEARLY_ALL * len(pinned)
            ):
                break
            known = Anchors(np.flatnonzero(pinned), self.positions(estimate)[pinned])
            prior = self._walk(estimate.visible, known)
        return estimate

    def positions(self, estimate: Estimate) -> np.ndarray:
        anchors, positions = self.problem.anchors[estimate.visible], estimate.belief.positions.copy()
        positions[anchors.samples] = anchors.positions
        return positions

    def _likely_anchors(self, visible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sample numbers of each sample's nearest visible anchors, and their weights."""
        lists = without(self.problem.to_anchors, ~visible)
        listed = np.isfinite(lists.dissimilarities)
        places = np.where(listed, lists.indices, visible.argmax())
        weights = softmax(np.where(listed, -self.sharpness * lists.dissimilarities.astype(float), -1e300), axis=1)
        return self.problem.anchors.samples[places], weights

    def _walk(self, visible: np.ndarray, known: Anchors) -> Belief:
        is_known = np.zeros(self.problem.samples, bool)
        is_known[known.samples] = True
        ends, chances = walk_ends(self.affinity(self.walk_perplexity).matrix, is_known, *self._likely_anchors(visible))
        return self._around(known, ends, chances**_SHARPEN)

    def _around(self, known: Anchors, samples: np.ndarray, weights: np.ndarray) -> Belief:
        """A mixture of known samples, each standing for the ground between it and the next."""
        positions, widths = np.zeros((self.problem.samples, 2)), np.ones(self.problem.samples)
        positions[known.samples] = known.positions
        widths[known.samples] = _CELL_WIDTH * np.sqrt(_spacings(known.positions) * self.spacing)
        return Belief.strongest(positions[samples], np.log(weights + 1e-300), widths[samples])


def _spacings(positions: np.ndarray) -> np.ndarray:
    """Each point's mean distance from the three nearest other places."""
    places = np.unique(positions, axis=0)
    distances = KDTree(places).query(positions, [1, 2, 3, 4][: len(places)])[0]
    return distances[:, 1:].mean(axis=1) if len(places) > 1 else np.ones(len(positions))


def _sharpness(problem: Problem, spacing: float) -> float:
    """The factor that makes exp(-dissimilarity) best pick the anchors that stand near an anchor."""
    anchors = problem.anchors
    lists = select(problem.to_anchors, anchors.samples)
    listed = np.isfinite(lists.dissimilarities)
    rows = listed[:, 0]
    gaps = np.where(listed, lists.dissimilarities, 0).astype(np.float64)[rows]
    gaps, listed = (gaps - gaps[:, :1]).clip(0), listed[rows]
    if not gaps.any():
        return 1.0
    distances = errors(anchors.positions[lists.indices[rows]], anchors.positions[rows, None])
    target = nearness(np.where(listed, distances, np.inf), spacing)
    typical = np.median(gaps[gaps > 0])

    def loss(log_factor: float) -> float:
        picks = log_softmax(np.where(listed, -np.exp(log_factor) * gaps / typical, -1e30), axis=1)
        return -(target * picks).sum()

    return float(np.exp(minimize_scalar(loss, bounds=(0, 6), method="bounded").x) / typical)
