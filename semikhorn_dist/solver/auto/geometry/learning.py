"""Learn the scene from all samples, starting from a rough chart."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.jobs.sampling import by_place
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.geometry.adjustment import Adjusted, adjust
from semikhorn_dist.solver.auto.geometry.direct_paths import DirectPaths
from semikhorn_dist.solver.auto.geometry.discovery import find_images, sightings
from semikhorn_dist.solver.auto.geometry.priors import Ties
from semikhorn_dist.solver.auto.geometry.scene import UNEXPLAINED, Points, Scene
from semikhorn_dist.solver.auto.geometry.sources import (
    Records,
    join,
    make_sources,
    own_source,
)

_POINTS, _ANCHOR_POINTS, _MANY_ANCHORS = 800, 400, 150
_SETTLING_ROUNDS, _ROUNDS, _STEPS = 4, 4, 3
_MOST_SOURCES, _MOST_A_STATION, _NEW_A_ROUND = 160, 24, 8
_FEWEST_PATHS = 5
_CHART_WEIGHT = 0.03
"""The errors of a chart go together, so each of its samples counts for little."""
_CHANCE, _LITTLE_EVIDENCE = 0.55, 45.0
"""A wrong place may reach this share of what the typical evidence has above that many nats."""
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Learner(DirectPaths):
    anchors: Anchors
    start: Belief
    seed: int

    def learn(self, spread: Callable[[Belief], tuple[Belief, np.ndarray]]) -> "Learned | None":
        """``spread`` gives the prior of the next round from the belief of this one."""
        rng, belief = np.random.default_rng(self.seed), self.start
        some = self._choose(belief, np.ones(len(self.paths), bool))
        points = self._at(some, belief.positions[some], belief.doubt[some] / np.sqrt(2))
        sources = self.find_stations(points, some, make_sources(0), rng)
        if not len(sources):
            return None
        learned = self._adjusted(
            Scene.unmapped(sources, self.groups, self.span),
            self.first_arrivals(sources, points, some),
            some,
            2 * _STEPS,
            remap=False,
        )
        for _ in range(_SETTLING_ROUNDS):
            found, times, _ = learned.scene.update(
                self._anchored(belief[some].loosened(), some, learned), self.paths[some]
            )
            points = learned.scene.explain(self.paths[some], found.points[:, 0], found.widths[:, 0], times)
            sure = self._is_sure(found, some)
            learned = self._adjusted(learned.scene, points[sure], some[sure], _STEPS, remap=False)
        everyone, prior = np.arange(len(self.paths)), belief.loosened()
        for number in range(_ROUNDS):
            belief, times, evidence = learned.scene.update(
                self._anchored(prior.pruned(), everyone, learned), self.paths
            )
            some = self._choose(belief, self._is_sure(belief, everyone))
            points = learned.scene.explain(
                self.paths[some], belief.points[some, 0], belief.widths[some, 0], times[some]
            )
            scene = replace(learned.scene, sources=self._discover(learned.scene.sources, points, some, rng))
            gained = len(scene.sources) - len(learned.scene.sources)
            learned = self._adjusted(
                scene, scene.explain(points.paths, points.positions, points.doubts, points.times), some, _STEPS
            )
            counts = (self.paths.share[some] > 0).sum(axis=(1, 2)).clip(1)
            chance = _CHANCE * np.median((evidence[some] - _LITTLE_EVIDENCE) / counts).clip(0)
            learned = replace(learned, scene=replace(learned.scene, chance=np.array([chance])))
            if number + 1 == _ROUNDS or (not gained and len(self.anchors) > _MANY_ANCHORS):
                break
            prior = spread(belief)[0]
        return replace(learned, belief=belief)

    def ties(self, some: np.ndarray, anchors: Anchors, start: Belief) -> Ties:
        centres, is_anchor = start.positions.copy(), np.zeros(len(self.paths), bool)
        centres[anchors.samples], is_anchor[anchors.samples] = anchors.positions, True
        return Ties(
            centres[some],
            _CHART_WEIGHT / start.doubt[some] ** 2,
            is_anchor[some],
            self.calibrated,
            self.delays,
            self.poses,
        )

    def _choose(self, belief: Belief, sure: np.ndarray) -> np.ndarray:
        """Anchors, and then others, all over the site."""
        anchors = self.anchors.samples[spread_evenly(by_place(self.anchors.positions), _ANCHOR_POINTS)]
        others = np.setdiff1d(np.flatnonzero(sure), self.anchors.samples)
        return np.concatenate(
            [anchors, others[spread_evenly(by_place(belief.positions[others]), _POINTS - len(anchors))]]
        )

    def _is_sure(self, belief: Belief, some: np.ndarray) -> np.ndarray:
        """Whether a sample is of one mind, and not far more in doubt than most."""
        sure = (belief.doubt < 3 * belief.widths[:, 0]) & (belief.doubt < 5 * np.median(belief.doubt))
        return sure | np.isin(some, self.anchors.samples)

    def _at(self, some: np.ndarray, positions: np.ndarray, doubts: np.ndarray) -> Points:
        ties, paths = self.ties(some, self.anchors, self.start), self.paths[some]
        positions, doubts = np.where(ties.is_anchor[:, None], ties.centres, positions), doubts * ~ties.is_anchor
        return Points(paths, positions, doubts, np.full(paths.shape[:2], np.nan), np.full(paths.shape, UNEXPLAINED))

    def _anchored(self, prior: Belief, some: np.ndarray, learned: "Learned") -> Belief:
        """Anchors start where they were surveyed, and may move as far as the scene still disagrees with them."""
        ties = self.ties(some, self.anchors, self.start)
        held, first = ties.is_anchor[:, None], np.arange(prior.weights.shape[1]) == 0
        return Belief(
            np.where(held[..., None], ties.centres[:, None], prior.points),
            np.where(held, first, prior.weights),
            np.where(held, 2 * learned.survey_error + _ROUNDING, prior.widths),
        )

    def _adjusted(self, scene: Scene, points: Points, some: np.ndarray, steps: int, remap: bool = True) -> "Learned":
        """After adjustment, without the virtual anchors that explain next to nothing."""
        kept = np.bincount(points.owners[points.owners != UNEXPLAINED], minlength=len(scene.sources)) >= _FEWEST_PATHS
        kept |= own_source(scene.sources) == np.arange(len(kept))
        owners = np.append(np.where(kept, kept.cumsum() - 1, UNEXPLAINED), UNEXPLAINED)[points.owners]
        ties = self.ties(some, self.anchors, self.start)
        adjusted = adjust(scene.sources[kept], replace(points, owners=owners), self.groups, ties, steps)
        scene = Scene.unmapped(adjusted.sources, self.groups, self.span)
        gaps = np.linalg.norm(adjusted.points.positions - ties.centres, axis=1)[ties.is_anchor]
        scene = scene.mapped(adjusted.points) if remap else scene
        return Learned(scene, self.start, adjusted, some, float(np.median(gaps)) if len(gaps) else 0.0)

    def _discover(self, sources: Records, points: Points, some: np.ndarray, rng: np.random.Generator) -> Records:
        most = int(np.clip(_MOST_SOURCES // len(self.groups), 2, _MOST_A_STATION))
        sources = self.second_tries(sources, points, some, rng)
        found = [self.find_stations(points, some, sources, rng)]
        for own in np.unique(own_source(sources)):
            station = sources.station[own]
            room = min(_NEW_A_ROUND, most - (sources.station == station).sum())
            left = (points.owners[:, station] == UNEXPLAINED) & (points.paths.share[:, station] > 0)
            found.append(find_images(sources[own], sightings(points, station, left), room, rng))
        return join(sources, *found)


@dataclass(frozen=True)
class Learned:
    scene: Scene
    belief: Belief
    adjusted: Adjusted
    samples: np.ndarray
    """The sample of each adjusted point."""
    survey_error: float
    """How far the typical anchor ended from where it was surveyed."""
