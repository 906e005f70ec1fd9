"""A chart from a dissimilarity that the user computed."""

from typing import NoReturn

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import InputError
from semikhorn_dist.fusion.chart_input import Fusing
from semikhorn_dist.fusion.tasks import Fused
from semikhorn_dist.jobs.checks import check_job
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.library.plain_model import new_job, placed, without_radii
from semikhorn_dist.library.upgrade import read_solved
from semikhorn_dist.methods.task import embedded
from semikhorn_dist.numerics.neighbours import Neighbours, nearest
from semikhorn_dist.parts.method import Method
from semikhorn_dist.recipes import PAIR_STEPS
from semikhorn_dist.solver.placing.located import Located
from semikhorn_dist.solver.placing.placer import Placer

_NO_STATIONS = (
    "A precomputed dissimilarity has no stations and no features. Choose a method, or an embed, that needs only the "
    "dissimilarity, and replace no other step."
)


class PrecomputedModel:
    def __init__(self, dissimilarity: np.ndarray, anchors: Anchors, method: Method) -> None:
        self._samples = len(np.atleast_1d(dissimilarity))
        self._check(dissimilarity)
        job = self._job = Job(self._samples, (), anchors, method.settings, charts_all=True, code=method.code)
        if not method.scores_pairs or any(getattr(method.settings, kind) for kind in ("features", *PAIR_STEPS)):
            raise InputError(_NO_STATIONS)
        check_job(job)
        self._unit = float(dissimilarity.max()) or 1.0
        matrix = (dissimilarity / self._unit).astype(np.float32)
        if (skew := np.abs(matrix - matrix.T)).max() > 1e-5:
            row, column = np.unravel_index(skew.argmax(), skew.shape)
            raise InputError(f"The dissimilarity is not symmetric: see samples {row} and {column}.")
        fused = _for_path((matrix + matrix.T) / 2, plan := Plan(job))
        self._solved = embedded(Fusing(plan, np.ones((self._samples, 1), bool), lambda: fused, _no_features))
        self.chart, stored = read_solved(plan, {plan.key("solve"): self._solved})
        self._placer = Placer(job, self.chart, stored) if method.traits.maps else None

    def locate(self, dissimilarity: np.ndarray) -> Located:
        self._check(dissimilarity)
        if self._placer is None:
            survey = new_job(self._job, len(dissimilarity)).survey(np.arange(len(dissimilarity)))
            matrix = (dissimilarity / self._unit).astype(np.float32)
            return without_radii(placed(self._job, self._solved, survey, _no_features, matrix.__getitem__))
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


def _no_features() -> NoReturn:
    raise InputError(_NO_STATIONS)


def _for_path(matrix: np.ndarray, plan: Plan) -> Fused:
    # Keep the full matrix if anchors repeat: their repeats would fill the neighbour lists, and all pairs are at hand.
    if not plan.sparse or plan.job.has_repeats or not plan.job.method.traits.maps:
        return matrix
    np.fill_diagonal(matrix, np.inf)
    samples, anchors = nearest(matrix, plan.neighbours), plan.job.anchors.samples
    if not len(anchors):
        return samples, samples
    closest = nearest(matrix[:, anchors].copy(), min(NEAREST_ANCHORS, len(anchors)))
    return samples, Neighbours(anchors[closest.indices], closest.dissimilarities)
