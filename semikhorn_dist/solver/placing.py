"""Place new samples on a finished chart, from their dissimilarities to fitted ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import median
from scipy.spatial import KDTree

from semikhorn_dist.fusion.rules import UNRELATED
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import weighted_nearest
from semikhorn_dist.numerics.neighbours import Neighbours, least_of_each, nearest
from semikhorn_dist.solver import paper
from semikhorn_dist.solver.assess.cautions import NOTABLE
from semikhorn_dist.solver.assess.novelty import is_novel, radius_of_ignorance
from semikhorn_dist.solver.assess.solution import Fit
from semikhorn_dist.solver.estimate.localising import among_landmarks, localise
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.options import ASSESS, BELIEF

_MOST_OF_EACH = 16384
"""New samples are compared with at most this many anchors and this many other samples."""


@dataclass(frozen=True)
class Stored:
    """What the solver's block holds beside the chart."""

    frame: Frame
    numbers: np.ndarray
    """(sample,): its number among the map's landmarks."""
    usual: np.ndarray
    """(landmark,): how unlike it a sample from its surroundings may be."""
    fit: Fit
    level: float = np.nan
    """The z from which the devices' heights count."""


@dataclass(frozen=True)
class Located:
    """New samples. Positions and radii are NaN for one that shares no station with a fitted sample."""

    positions: np.ndarray
    radius90: np.ndarray
    unfamiliar: np.ndarray
    z: np.ndarray

    @classmethod
    def joined(cls, batches: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(batch).values() for batch in batches), strict=True)))

    @property
    def warnings(self) -> list[str]:
        placed = np.isfinite(self.positions[:, 0])
        if not placed.any() or self.unfamiliar[placed].mean() <= NOTABLE:
            return []
        return [
            f"{self.unfamiliar[placed].sum()} of the {placed.sum()} new samples are unlike those that the chart can "
            "vouch for. Their positions may be far off, and their radius90 is wide. Check that the stations, "
            "antennas and tones come as in the fit. If the users are somewhere new or the site has changed, "
            "survey and fit again."
        ]


class Placer:
    def __init__(self, job: Job, chart: Chart, stored: Stored) -> None:
        usable = np.isfinite(chart.positions[:, 0]) & chart.heard.any(axis=1)
        anchors = job.anchors.samples[(usable & chart.is_anchor)[job.anchors.samples]]
        others = np.flatnonzero(usable & ~chart.is_anchor)
        self._anchors, self._stored = min(len(anchors), _MOST_OF_EACH), stored
        self.references = np.concatenate([spread_evenly(anchors, _MOST_OF_EACH), spread_evenly(others, _MOST_OF_EACH)])
        """The fitted samples to compare with, anchors first."""
        self._positions = stored.frame.inward(chart.positions[self.references])
        self._numbers = stored.numbers[self.references]
        self._distinct = np.unique(self._numbers, return_index=True)[1]
        self._unvouched, self._radii = chart.unfamiliar[self.references], chart.radius90[self.references]

    def place(self, dissimilarity: np.ndarray, observations: Observations | None = None) -> Located:
        """Each sample by itself, from (new sample, reference) values."""
        count, related = len(dissimilarity), np.flatnonzero((dissimilarity < UNRELATED).any(axis=1))
        found = Located(
            np.full((count, 2), np.nan), np.full(count, np.nan), np.ones(count, bool), np.full(count, np.nan)
        )
        if not len(related):
            return found
        closest, frame, fit = self._closest(dissimilarity[related]), self._stored.frame, self._stored.fit
        fitted = Neighbours(self._numbers[closest.indices], closest.dissimilarities)
        if fit.map and fit.ratios:
            prior = among_landmarks(fit.map.landmarks, fitted)
            belief, heights = localise(fit.map, observations and observations[related], prior)
            found.z[related] = self._stored.level + frame.unit * heights
            placed, radii = belief.positions, fit.ratios.radius90(belief.expected_error)
        elif fit.ratios:
            to_anchors = nearest(dissimilarity[related, : self._anchors], NEAREST_ANCHORS)
            placed, radii = paper.place_paper(fit.ratios, closest, self._positions, to_anchors)
        else:
            placed, _ = weighted_nearest(closest, self._positions, paper.NEIGHBOURS_OF_NEW)
            radii = np.full(len(placed), np.nan)
        novel, first = is_novel(fitted, self._stored.usual), closest.indices[:, 0]
        if novel.any():
            radii[novel] = np.maximum(radii[novel], radius_of_ignorance(placed[novel], self._positions))
        found.positions[related] = frame.outward(placed)
        found.radius90[related] = np.maximum(frame.unit * radii, self._radii[first] * self._unvouched[first])
        found.unfamiliar[related] = novel | self._unvouched[first]
        return found

    def _closest(self, dissimilarity: np.ndarray) -> Neighbours:
        """Among the references, with the repeats of an anchor as one."""
        if len(self._distinct) == len(self._numbers):
            return nearest(dissimilarity, BELIEF.components)
        found = nearest(least_of_each(dissimilarity, self._numbers), BELIEF.components)
        return Neighbours(self._distinct[found.indices], found.dissimilarities)

    @property
    def follows_tracks(self) -> bool:
        return self._stored.fit.follows_tracks

    def follow(self, found: Located, tracks: Tracks) -> Located:
        """Smooth the placed samples along their ``tracks``. Unfamiliar ones keep their radii."""
        placed, positions, radii = np.isfinite(found.radius90), found.positions.copy(), found.radius90.copy()
        frame = self._stored.frame
        ratio = frame.unit * ASSESS.usual_ratio
        belief, _ = follow_tracks(
            tracks, Belief.around(frame.inward(positions[placed]), radii[placed] / ratio / np.sqrt(2))
        )
        positions[placed], radii[placed] = frame.outward(belief.positions), ratio * belief.expected_error
        # What is wrong with the chart itself no smoothing removes, and the fitted samples' radii include it.
        nearby = KDTree(self._positions).query(belief.positions, min(BELIEF.components, len(self._positions)))[1]
        radii[placed] = np.maximum(radii[placed], np.minimum(found.radius90[placed], np.median(self._radii[nearby], 1)))
        z, runs = found.z.copy(), tracks.runs
        z[placed] = median(z[placed], runs, runs)
        return Located(positions, np.where(found.unfamiliar, found.radius90, radii), found.unfamiliar, z)
