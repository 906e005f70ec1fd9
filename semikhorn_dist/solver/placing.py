"""Place new samples on a finished chart, each by itself, from their dissimilarities to fitted ones."""

import numpy as np

from semikhorn_dist.fusion.rules import UNRELATED
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import weighted_nearest
from semikhorn_dist.numerics.neighbours import Neighbours, nearest
from semikhorn_dist.solver import paper
from semikhorn_dist.solver.auto import chain as auto
from semikhorn_dist.solver.frame import Frame

_MOST_OF_EACH = 16384
"""New samples are compared with at most this many anchors and this many other samples."""


class Placer:
    def __init__(self, job: Job, solved: Block) -> None:
        chart = Chart.from_block(solved)
        usable = np.isfinite(chart.positions[:, 0]) & chart.heard.any(axis=1)
        anchors = job.anchors[usable[job.anchors.samples]]
        others = np.flatnonzero(usable & ~chart.is_anchor)
        self._anchors = min(len(anchors), _MOST_OF_EACH)
        self.references = np.concatenate(
            [spread_evenly(anchors.samples, _MOST_OF_EACH), spread_evenly(others, _MOST_OF_EACH)]
        )
        """The fitted samples to compare with, anchors first."""
        self._frame = Frame.of(anchors.positions)
        self._positions = self._frame.inward(chart.positions[self.references])
        self._numbers = (np.cumsum(usable) - 1)[self.references]
        self._method = job.settings.method
        self._model = solved.under("model-")

    def place(self, dissimilarity: np.ndarray, measurements: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Positions and radii from (new sample, reference) values; NaN if no reference shares a station."""
        positions, radii = np.full((len(dissimilarity), 2), np.nan), np.full(len(dissimilarity), np.nan)
        related = (dissimilarity < UNRELATED).any(axis=1)
        if related.any():
            placed, radius = self._place(dissimilarity[related], {k: v[related] for k, v in measurements.items()})
            positions[related], radii[related] = self._frame.outward(placed), self._frame.unit * radius
        return positions, radii

    def _place(self, dissimilarity: np.ndarray, measurements: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        closest = nearest(dissimilarity, max(auto.NEIGHBOURS_OF_NEW, paper.NEIGHBOURS_OF_NEW))
        if not self._anchors:
            placed, _ = weighted_nearest(closest, self._positions, paper.NEIGHBOURS_OF_NEW)
            return placed, np.full(len(placed), np.nan)
        if self._method == "auto":
            return auto.place_auto(
                self._model, Neighbours(self._numbers[closest.indices], closest.dissimilarities), measurements
            )
        to_anchors = nearest(dissimilarity[:, : self._anchors], NEAREST_ANCHORS)
        return paper.place_paper(self._model, closest, self._positions, to_anchors, self._positions[: self._anchors])
