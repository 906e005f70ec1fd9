"""Improve the chart by smoothing rough fixes along the tracks, where paths alone fix few samples precisely."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.constants import BELIEF, MAPPING
from semikhorn_dist.solver.estimate.drift import Lateness, drift
from semikhorn_dist.solver.estimate.localising import explained
from semikhorn_dist.solver.estimate.path_search import search_paths
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.observations import Paths
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.model.tracks import Tracks


@dataclass(frozen=True)
class Followed:
    """The keys, and a few times as many other samples along the tracks, however long the recording is."""

    problem: Problem
    samples: np.ndarray
    tracks: Tracks
    """The tracks, thinned to ``samples``."""
    stand_ins: np.ndarray
    """For each sample of the problem, the index in ``samples`` of the latest one at or before it in track order."""

    @classmethod
    def of(cls, problem: Problem, keys: np.ndarray, most_keys: int) -> Self | None:
        if not (whole := problem.graph.tracks):
            return None
        every, places = -(-problem.samples // (MAPPING.followed * most_keys)), np.argsort(whole.order)
        tracks, samples = whole.thinned(every, np.isin(np.arange(problem.samples), keys) | problem.is_anchor)
        return cls(problem, samples, tracks, np.searchsorted(places[samples], places, "right") - 1)

    def tracked(self, known: PathMap, paths: Paths, chart: Belief, start: Belief) -> tuple[Belief, Belief]:
        """Localise and smooth these samples. Returns their belief, and the ``chart`` updated for the next search."""
        own = chart[self.samples]
        prior = (
            own.or_anywhere() if chart is start else own.with_tails().beside(start[self.samples], BELIEF.tail_weight)
        )
        fixes = start.replacing(self.samples, search_paths(known, paths, prior.merged()).belief)
        close, wide = follow_tracks(self.tracks, self.problem.held(fixes)[self.samples])
        return close, chart.replacing(self.samples, wide)

    def drift(self, known: PathMap, paths: Paths, belief: Belief, before: np.ndarray) -> np.ndarray:
        """Return the (sample, station) clock drift of all samples. ``before`` has been subtracted from the paths."""
        lateness, tracks = Lateness.of(known, explained(known, paths, belief)), self.tracks
        return drift(lateness, before[self.samples], known.clocks.groups, tracks.times, tracks.runs)[self.stand_ins]
