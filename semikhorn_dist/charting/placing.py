"""Place new samples on a finished chart, each by itself, from their dissimilarities to fitted ones."""

import numpy as np

from semikhorn_dist.charting.auto import place_auto
from semikhorn_dist.charting.chart import Chart
from semikhorn_dist.charting.compression import spread_evenly
from semikhorn_dist.charting.frame import Frame
from semikhorn_dist.charting.fusion import UNRELATED
from semikhorn_dist.charting.graph import nearest
from semikhorn_dist.charting.interpolation import weighted_nearest
from semikhorn_dist.charting.job import Block, Job
from semikhorn_dist.charting.paper import NEIGHBOURS_OF_NEW, place_paper
from semikhorn_dist.charting.plan import NEAREST_ANCHORS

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
        prefix = "model-"
        self._model = {k.removeprefix(prefix): v for k, v in solved.arrays.items() if k.startswith(prefix)}

    def place(self, dissimilarity: np.ndarray, clues: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Positions and radii from (new sample, reference) values; NaN if no reference shares a station."""
        positions, radii = np.full((len(dissimilarity), 2), np.nan), np.full(len(dissimilarity), np.nan)
        related = (dissimilarity < UNRELATED).any(axis=1)
        if related.any():
            placed, radius = self._place(dissimilarity[related], {k: v[related] for k, v in clues.items()})
            positions[related], radii[related] = self._frame.outward(placed), self._frame.unit * radius
        return positions, radii

    def _place(
        self, dissimilarity: np.ndarray, clues: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self._anchors:
            closest = nearest(dissimilarity, min(NEIGHBOURS_OF_NEW, len(self.references)))
            return weighted_nearest(closest, self._positions, NEIGHBOURS_OF_NEW)[0], np.full(
                len(dissimilarity), np.nan
            )
        if self._method == "auto":
            return place_auto(
                self._model, dissimilarity, self._positions, self._numbers, self._anchors, clues
            )
        to_samples = nearest(dissimilarity, min(NEIGHBOURS_OF_NEW, len(self.references)))
        to_anchors = nearest(dissimilarity[:, : self._anchors].copy(), min(NEAREST_ANCHORS, self._anchors))
        return place_paper(
            self._model, to_samples, self._positions, to_anchors, self._positions[: self._anchors]
        )
