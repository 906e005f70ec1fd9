"""A chart from a dissimilarity that the user computed."""

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.checks import check_job
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.library.upgrade import read_solved
from semikhorn_dist.numerics.neighbours import Neighbours, nearest
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.placing.located import Located
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.solver.posing import Fused, Given
from semikhorn_dist.solver.solve import solve


class PrecomputedModel:
    def __init__(self, dissimilarity: np.ndarray, anchors: Anchors, settings: Settings) -> None:
        self._samples = len(np.atleast_1d(dissimilarity))
        self._check(dissimilarity)
        job = Job(self._samples, (), anchors, settings, charts_all=True)
        check_job(job)
        self._unit = float(dissimilarity.max()) or 1.0
        matrix = (dissimilarity / self._unit).astype(np.float32)
        if (skew := np.abs(matrix - matrix.T)).max() > 1e-5:
            row, column = np.unravel_index(skew.argmax(), skew.shape)
            raise InputError(f"The dissimilarity is not symmetric: see samples {row} and {column}.")
        solved = solve(Given(job, _for_path((matrix + matrix.T) / 2, Plan(job)), np.ones((self._samples, 1), bool)))
        self.chart, stored = read_solved(job, solved)
        self._placer = Placer(job, self.chart, stored)

    def locate(self, dissimilarity: np.ndarray) -> Located:
        self._check(dissimilarity)
        rows = dissimilarity[:, self._placer.references] / self._unit
        return self._placer.place(np.ascontiguousarray(rows, np.float32)).located

    def _check(self, matrix: np.ndarray) -> None:
        if matrix.ndim != 2 or matrix.shape[1] != self._samples or matrix.dtype.kind not in "iuf":
            raise InputError(
                f"The dissimilarity is {matrix.dtype} {matrix.shape}, but needs real rows of length {self._samples}."
            )
        if (bad := np.argwhere(~np.isfinite(matrix) | (matrix < 0))).size:
            row, column = bad[0]
            raise InputError(
                f"The dissimilarity of samples {row} and {column} is {matrix[row, column]}, "
                "but must be finite and at least 0."
            )


def _for_path(matrix: np.ndarray, plan: Plan) -> Fused:
    # Lists would fill up with the repeats of an anchor, and all pairs are at hand.
    if not plan.sparse or plan.job.has_repeats:
        return matrix
    np.fill_diagonal(matrix, np.inf)
    samples, anchors = nearest(matrix, plan.neighbours), plan.job.anchors.samples
    if not len(anchors):
        return samples, samples
    closest = nearest(matrix[:, anchors].copy(), min(NEAREST_ANCHORS, len(anchors)))
    return samples, Neighbours(anchors[closest.indices], closest.dissimilarities)
