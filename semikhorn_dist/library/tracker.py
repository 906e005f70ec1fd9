"""The public :class:`Tracker`, which gives positions as the samples arrive."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.library.estimator import SemiKhorn
from semikhorn_dist.library.tracking import Causal


class Tracker:
    """Follow devices as their samples come, on the map of a fit. It remembers each device from one call to the next.

    Parameters
    ----------
    fitted : SemiKhorn
        A fit of the same stations.

    Attributes
    ----------
    unfamiliar_, floors_, z_ : (sample,)
        As in :class:`SemiKhorn`, for the samples of the last call.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> scene = sk.simulate(sk.Scenario(users=200, antennas=8))
    >>> tracker = sk.Tracker(sk.SemiKhorn().fit(scene, sk.Anchors.draw(scene.positions, 0.14)))
    >>> packet = sk.simulate(sk.Scenario(users=1, antennas=8))
    >>> positions, radius90 = tracker.locate(packet, timestamps=[12.5], tracks=["cart 7"])
    >>> positions.shape
    (1, 2)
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
