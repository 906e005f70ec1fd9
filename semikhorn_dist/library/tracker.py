"""Positions as the samples come."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.library.estimator import SemiKhorn
from semikhorn_dist.library.tracking import Causal


class Tracker:
    """Follows each device on the map of a fitted :class:`SemiKhorn`, from one call to the next.

    After each call, ``unfamiliar_``, ``floors_`` and ``z_`` are those of its samples.
    """

    def __init__(self, fitted: SemiKhorn) -> None:
        self._estimator, self._fitted = fitted, fitted._with_stations("track")
        self._causal, self._told = Causal(self._fitted.model), set[str]()

    def locate(
        self, X: ArrayLike | Dataset, timestamps: ArrayLike | None = None, tracks: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions of these samples and their ``radius90``, each from its own and earlier samples alone.

        ``timestamps`` are seconds and ``tracks`` name the devices, unless ``X`` is a :class:`Dataset` that has them.
        """
        dataset = self._estimator._dataset(X)
        given = {
            name: np.atleast_1d(v) for name, v in (("timestamps", timestamps), ("tracks", tracks)) if v is not None
        }
        dataset, notes = self._fitted.record.prepared(replace(dataset, **given) if given else dataset)  # type: ignore[arg-type]
        if dataset.timestamps is None:
            raise InputError("Tracking needs each sample's time. Give timestamps, in seconds.")
        found = self._causal.locate(dataset)
        for note in (note for note in (*notes, *found.notes) if note not in self._told):
            self._told.add(note)
            warnings.warn(note, stacklevel=2)
        self.unfamiliar_, self.z_ = found.unfamiliar, found.z
        self.floors_ = self._fitted.chart.floor_names(found.floors)
        return found.positions, found.radius90
