"""Place new samples on a finished chart, from their dissimilarities to fitted ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.fusion.rules import UNRELATED
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import weighted_nearest
from semikhorn_dist.numerics.neighbours import Neighbours, nearest
from semikhorn_dist.solver import paper
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.model import NEIGHBOURS_OF_NEW, AutoModel
from semikhorn_dist.solver.auto.motion import follow_tracks
from semikhorn_dist.solver.frame import Frame
from semikhorn_dist.solver.measurements import Measurements
from semikhorn_dist.solver.tracks import Tracks
from semikhorn_dist.solver.validation.cautions import NOTABLE
from semikhorn_dist.solver.validation.novelty import is_novel, radius_of_ignorance
from semikhorn_dist.solver.validation.radius import USUAL_RATIO, radius90

_MOST_OF_EACH = 16384
"""New samples are compared with at most this many anchors and this many other samples."""


@dataclass(frozen=True)
class Located:
    """New samples. Positions and radii are NaN for one that shares no station with a fitted sample."""

    positions: np.ndarray
    radius90: np.ndarray
    unfamiliar: np.ndarray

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
    def __init__(self, job: Job, solved: Block) -> None:
        chart, self._model = Chart.from_block(solved), solved.under("model-")
        usable = np.isfinite(chart.positions[:, 0]) & chart.heard.any(axis=1)
        anchors = job.anchors.samples[(usable & chart.is_anchor)[job.anchors.samples]]
        others = np.flatnonzero(usable & ~chart.is_anchor)
        self._anchors = min(len(anchors), _MOST_OF_EACH)
        self.references = np.concatenate([spread_evenly(anchors, _MOST_OF_EACH), spread_evenly(others, _MOST_OF_EACH)])
        """The fitted samples to compare with, anchors first."""
        self._frame = Frame.load(self._model["frame"])
        self._positions = self._frame.inward(chart.positions[self.references])
        self._numbers = (np.cumsum(usable) - 1)[self.references]
        self._unvouched, self._radii = chart.unfamiliar[self.references], chart.radius90[self.references]
        self._auto = AutoModel.load(self._model) if "widths" in self._model else None

    def place(self, dissimilarity: np.ndarray, measurements: Measurements | None = None) -> Located:
        """Each sample by itself, from (new sample, reference) values."""
        count, related = len(dissimilarity), np.flatnonzero((dissimilarity < UNRELATED).any(axis=1))
        found = Located(np.full((count, 2), np.nan), np.full(count, np.nan), np.ones(count, bool))
        if not len(related):
            return found
        closest = nearest(dissimilarity[related], NEIGHBOURS_OF_NEW)
        fitted = Neighbours(self._numbers[closest.indices], closest.dissimilarities)
        if self._auto:
            belief = self._auto.believe(fitted, measurements and measurements[related])
            placed, radii = belief.positions, radius90(belief.doubts, self._auto.calibration)
        elif self._anchors:
            to_anchors = nearest(dissimilarity[related, : self._anchors], NEAREST_ANCHORS)
            placed, radii = paper.place_paper(self._model, closest, self._positions, to_anchors)
        else:
            placed, _ = weighted_nearest(closest, self._positions, paper.NEIGHBOURS_OF_NEW)
            radii = np.full(len(placed), np.nan)
        novel, first = is_novel(fitted, self._model["usual"]), closest.indices[:, 0]
        if novel.any():
            radii[novel] = np.maximum(
                radii[novel], radius_of_ignorance(placed[novel], spread_evenly(self._positions, 256))
            )
        found.positions[related] = self._frame.outward(placed)
        found.radius90[related] = np.maximum(self._frame.unit * radii, self._radii[first] * self._unvouched[first])
        found.unfamiliar[related] = novel | self._unvouched[first]
        return found

    @property
    def follows_tracks(self) -> bool:
        return bool(self._auto and self._auto.moves[0])

    def follow(self, found: Located, tracks: Tracks) -> Located:
        """Smooth the placed samples along their ``tracks``. Unfamiliar ones keep their radii."""
        placed, positions, radii = np.isfinite(found.radius90), found.positions.copy(), found.radius90.copy()
        widths = radii[placed, None] / self._frame.unit / USUAL_RATIO / np.sqrt(2)
        belief = follow_tracks(
            tracks, Belief(self._frame.inward(positions[placed])[:, None], np.ones_like(widths), widths)
        )
        positions[placed], radii[placed] = (
            self._frame.outward(belief.positions),
            self._frame.unit * USUAL_RATIO * belief.doubt,
        )
        # What is wrong with the chart itself no smoothing removes, and the fitted samples' radii include it.
        nearby = KDTree(self._positions).query(belief.positions, min(NEIGHBOURS_OF_NEW, len(self._positions)))[1]
        radii[placed] = np.maximum(radii[placed], np.minimum(found.radius90[placed], np.median(self._radii[nearby], 1)))
        return Located(positions, np.where(found.unfamiliar, found.radius90, radii), found.unfamiliar)
