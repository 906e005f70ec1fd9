"""Channel charting in one call, in the manner of scikit-learn and without Ray."""

import warnings
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from semikhorn_dist.data import Anchors, Dataset, Poses
from semikhorn_dist.errors import ConvergenceWarning, InputError
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.library.model import Model
from semikhorn_dist.library.precomputed import PrecomputedModel
from semikhorn_dist.settings import Settings


class SemiKhorn(BaseEstimator):
    """Find positions from CSI and a few anchors.

    ``input`` says what ``X`` is:

    - ``"csi"``: (sample, station, antenna, snapshot), all zeros where a station did not hear a sample;
    - ``"covariance"``: (sample, station, antenna, antenna);
    - ``"rssi_dbm"``: received powers as (sample, station), NaN where a station did not hear a sample;
    - ``"precomputed"``: a (sample, sample) dissimilarity, or (new sample, sample) for :meth:`predict`.

    ``X`` may also be a :class:`Dataset`, whose stations can differ, and which can hold times, tracks and tones.
    The other options are those of :class:`Settings`.

    Fitted values: ``positions_`` (sample, 2), NaN for a sample that could not be placed; ``radius90_``;
    ``is_anchor_``; and ``summary_``, which says what was chosen, the held-out error and the convergence.
    """

    def __init__(
        self,
        *,
        input: Literal["csi", "covariance", "rssi_dbm", "precomputed"] = "csi",
        method: Literal["auto", "paper"] = "auto",
        perplexity: float | None = None,
        latent_scale: float | None = None,
        max_iterations: int = 1000,
        path: Literal["auto", "dense", "sparse"] = "auto",
        seed: int = 0,
        norm: Literal["l1", "l2"] = "l1",
        path_loss_exponent: float = 1.0,
        snr_exponent: float = 2.0,
        restarts: int = 3,
        embedding: bool = True,
        prior_weight: float | None = None,
    ) -> None:
        self.input = input
        self.method = method
        self.perplexity = perplexity
        self.latent_scale = latent_scale
        self.max_iterations = max_iterations
        self.path = path
        self.seed = seed
        self.norm = norm
        self.path_loss_exponent = path_loss_exponent
        self.snr_exponent = snr_exponent
        self.restarts = restarts
        self.embedding = embedding
        self.prior_weight = prior_weight

    def fit(
        self, X: ArrayLike | Dataset, y: ArrayLike | Anchors | None = None, *, poses: ArrayLike | Poses | None = None
    ) -> Self:
        """Chart the samples. ``y`` is (sample, 2) with NaN for all but the anchors, or :class:`Anchors`.

        ``poses`` has a row a station, with x, y and perhaps z and facing_deg, NaN where unknown; or is :class:`Poses`.
        """
        settings = Settings.checked(**{name: getattr(self, name) for name in Settings.model_fields})
        self._model: Model | PrecomputedModel
        if self.input == "precomputed":
            if poses is not None:
                raise InputError("A precomputed dissimilarity has no stations, so it cannot use poses.")
            matrix = np.asarray(X)
            self._model = PrecomputedModel(matrix, _anchors(y, len(np.atleast_1d(matrix))), settings)
            chart: Chart = self._model.chart
        else:
            dataset = self._dataset(X)
            anchors = _anchors(y, dataset.samples)
            blocks: dict[str, Block] = {}
            poses = None if poses is None else Poses.of(poses, len(dataset.stations))
            chart = chart_locally(dataset, anchors, settings, blocks, poses)
            self._model = Model(Job.of(dataset, anchors, settings, poses), blocks)
        self.positions_, self.radius90_, self.is_anchor_ = chart.positions, chart.radius90, chart.is_anchor
        self.summary_: dict[str, Any] = chart.notes
        for message in chart.notes["warnings"]:
            warnings.warn(message, ConvergenceWarning if "converge" in message else UserWarning, stacklevel=2)
        return self

    def fit_predict(
        self, X: ArrayLike | Dataset, y: ArrayLike | Anchors | None = None, *, poses: ArrayLike | Poses | None = None
    ) -> np.ndarray:
        """Fit, and return ``positions_``."""
        return self.fit(X, y, poses=poses).positions_

    fit_transform = fit_predict

    def predict(self, X: ArrayLike | Dataset) -> np.ndarray:
        """The positions of new samples, without a refit."""
        return self.locate(X)[0]

    def locate(self, X: ArrayLike | Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The positions of new samples and their ``radius90``, without a refit."""
        check_is_fitted(self)
        if isinstance(self._model, PrecomputedModel):
            return self._model.locate(np.asarray(X))
        return self._model.locate(self._dataset(X))

    def _dataset(self, X: ArrayLike | Dataset) -> Dataset:
        if self.input not in ("csi", "covariance", "rssi_dbm"):
            raise InputError(f"input is {self.input!r}, but must be 'csi', 'covariance', 'rssi_dbm' or 'precomputed'.")
        return X if isinstance(X, Dataset) else Dataset.from_array(X, self.input)


def _anchors(y: ArrayLike | Anchors | None, samples: int) -> Anchors:
    if y is None:
        return Anchors.none()
    if isinstance(y, Anchors):
        return Anchors(np.asarray(y.samples), np.asarray(y.positions, dtype=np.float64))
    positions = np.asarray(y, dtype=np.float64)
    if positions.shape != (samples, 2):
        raise InputError(f"y has shape {positions.shape}, but needs {(samples, 2)}, with NaN for non-anchors.")
    known = np.flatnonzero(~np.isnan(positions).all(axis=1))
    return Anchors(known, positions[known])
