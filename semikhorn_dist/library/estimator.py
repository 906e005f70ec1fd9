"""Channel charting in one call, in the manner of scikit-learn and without Ray."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from semikhorn_dist.data import Dataset, Kind
from semikhorn_dist.errors import ConvergenceWarning, InputError
from semikhorn_dist.io.floor_plans import read_floor_plans
from semikhorn_dist.io.preparing.alignment import are_named
from semikhorn_dist.io.preparing.repairs import repaired
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.library.fitted import Fitted
from semikhorn_dist.library.frames import as_array, column_names
from semikhorn_dist.library.local import chart_job
from semikhorn_dist.library.precomputed import PrecomputedModel
from semikhorn_dist.library.surveys import GivenPoses, Known, anchors_of, doubts, in_frame, poses_of
from semikhorn_dist.library.updating.update import updated
from semikhorn_dist.parts.code import name_of
from semikhorn_dist.parts.method import Method
from semikhorn_dist.readings import TABLES, Table, doubts_of_powers
from semikhorn_dist.recipes import KINDS
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.placing.located import Located

OwnPart = str | Callable[..., Any]
"""A part of a method: a built-in's name, FILE.py:NAME, package.module:NAME, or the function or class itself."""


class _NotConverged(ConvergenceWarning, exceptions.ConvergenceWarning):
    """Both our ConvergenceWarning and scikit-learn's, so that a filter for either catches it.

    The public class does not derive from scikit-learn's, which is slow to import.
    """


class SemiKhorn(TransformerMixin, BaseEstimator):
    """Find where radio users are, from what several stations heard of them.

    This is an estimator in the manner of scikit-learn. It needs no Ray, and gives the positions that ``semikhorn run``
    gives. Lengths are in the unit of the anchors, which is metres wherever the data has ranges or delays.

    Parameters
    ----------
    input : str
        What ``X`` holds in :meth:`fit` and the other methods, unless it is a :class:`Dataset`:

        - ``"csi"``: complex (sample, station, antenna, snapshot), with zeros where a station did not hear a sample.
        - ``"covariance"``: complex (sample, station, antenna, antenna).
        - ``"rssi_dbm"``, ``"ranges_m"``, ``"arrival_times_s"``, ``"azimuths_deg"`` or ``"elevations_deg"``:
          (sample, station), with NaN where unheard. The columns of a DataFrame name the stations.
        - ``"precomputed"``: a (sample, sample) dissimilarity, or (new sample, sample) for :meth:`predict`.
    method, features, distance, codec, fuse, embed : str or callable
        The method, and parts that replace single steps of it. Each is a name, as in :class:`Settings`, or the function
        or class itself.
    params, perplexity, latent_scale, max_iterations, path, bits, bytes_per_link, seed
        The :class:`Settings` of every method.
    norm, path_loss_exponent, snr_exponent, restarts
        The :class:`Settings` of the method ``"paper"``.
    embedding, prior_weight, key_samples, walk_perplexity, walk_restart, anchor_width, independent_stations
        The :class:`Settings` of the method ``"auto"``.

    Attributes
    ----------
    positions_ : (sample, 2)
        The x and y of each fitted sample, or NaN if it could not be placed.
    radius90_ : (sample,)
        The distance within which the true position should lie nine times in ten.
    z_ : (sample,)
        The height of the device, or NaN where nothing tells it.
    floors_ : (sample,)
        The floor, as the anchors name it.
    is_anchor_, unfamiliar_ : (sample,) of bool
        Which samples were surveyed, and which are unlike anything that the survey covers.
    summary_ : dict
        What the fit chose, its error on held-out anchors, whether it converged, and its warnings.
    projection_
        If the anchors or poses had latitudes and longitudes, ``projection_.to_degrees(positions)`` turns metres back.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> scene = sk.simulate(sk.Scenario(users=200, antennas=8))
    >>> chart = sk.SemiKhorn().fit(scene, sk.Anchors.draw(scene.positions, 0.14))
    >>> chart.positions_.shape
    (200, 2)
    >>> positions, radius90 = chart.locate(sk.simulate(sk.Scenario(users=5, antennas=8)))
    >>> positions.shape, radius90.shape
    ((5, 2), (5,))
    """

    def __init__(
        self,
        *,
        input: Kind | Table | Literal["precomputed"] = "csi",
        method: OwnPart = "auto",
        features: OwnPart | None = None,
        distance: OwnPart | None = None,
        codec: Any = None,
        fuse: OwnPart | None = None,
        embed: OwnPart | None = None,
        params: dict[str, Any] | None = None,
        perplexity: float | None = None,
        latent_scale: float | None = None,
        max_iterations: int = 1000,
        path: Literal["auto", "dense", "sparse"] = "auto",
        bits: Literal[2, 4, 8, 16, 32] | None = None,
        bytes_per_link: float | None = None,
        seed: int = 0,
        norm: Literal["l1", "l2"] = "l1",
        path_loss_exponent: float = 1.0,
        snr_exponent: float = 2.0,
        restarts: int = 3,
        embedding: bool = True,
        prior_weight: float | None = None,
        key_samples: int | None = None,
        walk_perplexity: float = 10.0,
        walk_restart: float = 0.03,
        anchor_width: float = 0.6,
        independent_stations: float = 7.0,
    ) -> None:
        self.input = input
        self.method = method
        self.features = features
        self.distance = distance
        self.codec = codec
        self.fuse = fuse
        self.embed = embed
        self.params = params
        self.perplexity = perplexity
        self.latent_scale = latent_scale
        self.max_iterations = max_iterations
        self.path = path
        self.bits = bits
        self.bytes_per_link = bytes_per_link
        self.seed = seed
        self.norm = norm
        self.path_loss_exponent = path_loss_exponent
        self.snr_exponent = snr_exponent
        self.restarts = restarts
        self.embedding = embedding
        self.prior_weight = prior_weight
        self.key_samples = key_samples
        self.walk_perplexity = walk_perplexity
        self.walk_restart = walk_restart
        self.anchor_width = anchor_width
        self.independent_stations = independent_stations

    def fit(
        self,
        X: ArrayLike | Dataset,
        y: Known = None,
        *,
        poses: GivenPoses = None,
        floor_plan: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Find the position of every sample, and learn a map on which new samples can be placed.

        Parameters
        ----------
        X : array or Dataset
            What the stations heard, shaped as ``input`` says. A masked value counts as unheard.
        y : (sample, 2) or Anchors, optional
            The surveyed positions, with NaN for all other samples. Without anchors or poses, the result is a chart:
            it has the site's shape, but may be shifted, turned or mirrored.
        poses : path, Poses or (station, 2 to 4), optional
            Where the stations hang: x, y and perhaps z and ``facing_deg``, with NaN for what is unknown.
        floor_plan : path, optional
            A site file. No position is then put in one of its obstacles or outside its area.
        """
        method = self._method()
        self._fitted: Fitted | PrecomputedModel
        of_data = list[str]()
        if self.input == "precomputed":
            if poses is not None or floor_plan is not None:
                raise InputError("A precomputed dissimilarity has no stations, so it cannot use poses or a floor plan.")
            matrix = _matrix(X)
            anchors = anchors_of(y, len(np.atleast_1d(matrix)))
            self._fitted = PrecomputedModel(matrix, anchors, method)
        else:
            dataset, repairs = repaired(self._dataset(X))
            anchors, (hung, projection, unit_m) = anchors_of(y, dataset.samples), poses_of(poses, dataset, y)
            blocks: dict[str, Block] = {}
            job = replace(Job.of(dataset, anchors, method, hung), unit_m=unit_m)
            plan_path = str(floor_plan) if floor_plan else None
            plans = read_floor_plans(plan_path, None, job.floors.tolist(), unit_m or 1, projection)
            job = job.within(plan.evidence for plan in plans)
            chart_job(dataset, job, blocks)
            record = FitRecord.of(job, dataset, repairs, projection)
            self._fitted, of_data = Fitted(record, blocks), doubts_of_powers(dataset.rssi_dbm)
        self._show_fit(*of_data, *doubts(anchors))
        return self._warned()

    def partial_fit(self, X: ArrayLike | Dataset, y: Known = None, *, poses: GivenPoses = None) -> Self:
        """Bring the fit up to date with new samples, as ``semikhorn update`` does.

        It takes the arguments of :meth:`fit`, and the first call is a fit. Afterwards the fitted values are those of
        the new samples, and ``summary_["changes"]`` says which stations have restarted, moved, come or gone.
        """
        if not hasattr(self, "_fitted"):
            return self.fit(X, y, poses=poses)
        record = (fitted := self._with_stations("be updated")).record
        dataset, repairs = record.widened(self._dataset(X))
        y = in_frame(anchors_of(y, dataset.samples), y, record)
        anchors, hung = anchors_of(y, dataset.samples), poses_of(poses, dataset, y)[0]
        self._fitted = updated(fitted, dataset, repairs, anchors, hung)
        self._show_fit()
        return self._warned()

    def fit_predict(self, X: ArrayLike | Dataset, y: Known = None, *, poses: GivenPoses = None) -> np.ndarray:
        """Fit, and return ``positions_``."""
        return self.fit(X, y, poses=poses).positions_

    fit_transform = fit_predict

    def predict(self, X: ArrayLike | Dataset) -> np.ndarray:
        """The positions of new samples, without a refit."""
        return self.locate(X)[0]

    transform = predict

    def locate(self, X: ArrayLike | Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Place new samples without fitting again. Returns their positions (sample, 2) and their radius90 (sample,).

        It warns if over a tenth of them are unfamiliar, and names any station that has died, restarted or moved.
        """
        found = self._located(X)
        for message in found.warnings:
            warnings.warn(message, stacklevel=2)
        return found.positions, found.radius90

    def predict_floors(self, X: ArrayLike | Dataset) -> np.ndarray:
        """The floors of new samples, as the anchors name them. None for a sample that gets no position."""
        floors = self._located(X).floors
        return self._fitted.chart.floor_names(floors)

    def is_unfamiliar(self, X: ArrayLike | Dataset) -> np.ndarray:
        """Return the mask of new samples that are unlike anything that the survey covers."""
        return self._located(X).unfamiliar

    def score(self, X: ArrayLike | Dataset, y: Known) -> float:
        """Minus the mean error of :meth:`predict` over the samples whose position ``y`` gives.

        A sample that gets no position counts as placed in the middle of the chart.
        """
        positions = self.predict(X)
        known = anchors_of(y, len(positions))
        if not len(known):
            raise InputError("y gives no position among these samples, so there is nothing to score.")
        placed = positions[known.samples]
        placed = np.where(np.isnan(placed), np.nanmean(self.positions_, axis=0), placed)
        return -float(np.linalg.norm(placed - known.positions, axis=1).mean())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as a run's folder, which :meth:`load`, ``semikhorn locate`` and ``semikhorn serve`` read.

        The folder holds Zarr and JSON, and no pickle. It has only what is needed to place new samples, so
        ``semikhorn run`` cannot resume it. A run in that folder is replaced only with ``overwrite``, and other files
        never are. A fit of a precomputed dissimilarity cannot be saved.
        """
        self._with_stations("be saved as a run").save(Path(path), overwrite)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        trust_code: bool = False,
        features: OwnPart | None = None,
        distance: OwnPart | None = None,
        codec: Any = None,
        fuse: OwnPart | None = None,
        embed: OwnPart | None = None,
        method: OwnPart | None = None,
    ) -> Self:
        """The fit in a folder that :meth:`save` or ``semikhorn run`` wrote.

        A folder is data. If the fit rests on a user's parts, new samples are placed only if those are given
        again, as in ``features=profile``, or if ``trust_code`` allows the folder's own copy of them to run.
        """
        given = zip(KINDS, (features, distance, codec, fuse, embed, method), strict=True)
        parts = {kind: part for kind, part in given if part is not None}
        fitted = Fitted.load(Path(path), trust_code, parts)
        options: dict[str, Any] = {"input": fitted.record.input} | fitted.record.job.settings.model_dump()
        # Pass the stored code, which knows whether it is trusted. Given a name, the next fit would import the part.
        own = {kind: code for kind, code in fitted.record.job.code.items() if not code.is_built_in}
        options.update({str(kind): parts.get(kind, code) for kind, code in own.items()})
        estimator = cls(**options)
        estimator._fitted = fitted
        estimator._show_fit()
        return estimator

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The columns of :meth:`transform`."""
        check_is_fitted(self)
        return np.array(["x", "y"], object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.input == "precomputed"
        tags.input_tags.allow_nan = self.input in TABLES
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _method(self) -> Method:
        values = {name: getattr(self, name) for name in Settings.model_fields}
        values["params"] = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in (self.params or {}).items()}
        objects = {kind: values[kind] for kind in KINDS if not isinstance(values[kind], str | None)}
        return Method.of(Settings.checked(**values | {kind: name_of(part) for kind, part in objects.items()}), objects)

    def _with_stations(self, purpose: str) -> Fitted:
        check_is_fitted(self)
        if isinstance(self._fitted, PrecomputedModel):
            raise InputError(f"A fit of a precomputed dissimilarity has no stations, so it cannot {purpose}.")
        return self._fitted

    def _located(self, X: ArrayLike | Dataset) -> Located:
        check_is_fitted(self)
        if isinstance(self._fitted, PrecomputedModel):
            return self._fitted.locate(_matrix(X))
        dataset, notes = self._fitted.record.prepared(self._dataset(X))
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return self._fitted.locate(dataset)

    def _warned(self) -> Self:
        for message in self.summary_["warnings"]:
            warnings.warn(message, _NotConverged if "converge" in message else UserWarning, stacklevel=3)
        return self

    def _show_fit(self, *doubted: str) -> None:
        chart = self._fitted.chart
        notes = self._fitted.notes if isinstance(self._fitted, Fitted) else chart.notes
        self.positions_, self.radius90_, self.is_anchor_ = chart.positions, chart.radius90, chart.is_anchor
        self.unfamiliar_, self.z_, self.floors_ = chart.unfamiliar, chart.z, chart.floor_names()
        self.summary_: dict[str, Any] = notes | {"warnings": [*doubted, *notes["warnings"]]}
        self.projection_ = self._fitted.record.projection if isinstance(self._fitted, Fitted) else None
        self.__dict__.pop("feature_names_in_", None)
        job = self._fitted.record.job if isinstance(self._fitted, Fitted) else None
        self.n_features_in_ = job.dataset_stations if job else len(chart.positions)
        if job and len(names := [s.name for s in job.stations]) == job.dataset_stations and are_named(names):
            self.feature_names_in_ = np.array(names, object)

    def _dataset(self, X: ArrayLike | Dataset) -> Dataset:
        kinds = "csi", "covariance", *TABLES
        if self.input == "precomputed" or self.input not in kinds:
            raise InputError(f"input is {self.input!r}, but must be {', '.join(map(repr, kinds))} or 'precomputed'.")
        if (names := column_names(X)) and self.input in TABLES:
            return Dataset.of_tables({self.input: as_array(X)}, names)
        return X if isinstance(X, Dataset) else Dataset.from_array(as_array(X), self.input)


def _matrix(X: Any) -> np.ndarray:
    """Convert a dissimilarity matrix to an array. Masked entries become NaN, which the model refuses."""
    return np.ma.filled(X.astype(float), np.nan) if isinstance(X, np.ma.MaskedArray) else np.asarray(as_array(X))
