"""Which stations no longer hear new samples as they heard the fitted ones."""

import numpy as np

from semikhorn_dist.solver.options import WATCH


class Watch:
    """It is shown batch after batch. Each place counts once, so a device that stands still accuses nobody."""

    def __init__(self, stations: int) -> None:
        self._seen: set[int] = set()
        self._expected, self._heard, self._misfits, self._judged = np.zeros((4, stations))

    def add(self, nearest: np.ndarray, expected: np.ndarray, heard: np.ndarray, misfits: np.ndarray | None) -> None:
        """The fitted sample ``nearest`` to each, and (sample, station) values. A misfit is over the usual one."""
        rows = [row for row in np.unique(nearest, return_index=True)[1] if nearest[row] not in self._seen]
        self._seen |= {*nearest.tolist()}
        self._expected += expected[rows].sum(axis=0)
        self._heard += heard.sum(axis=0)
        if misfits is not None:
            self._misfits += np.nansum(misfits[rows], axis=0)
            self._judged += np.isfinite(misfits[rows]).sum(axis=0)

    @property
    def died(self) -> list[int]:
        return np.flatnonzero((self._expected >= WATCH.places) & (self._heard < WATCH.silent * self._expected)).tolist()

    @property
    def moved(self) -> list[int]:
        """The worst alone: it drags the positions with it, and so makes others seem to have moved."""
        if (judged := self._judged >= WATCH.places).sum() < 4:
            return []
        means = np.where(judged, self._misfits / self._judged.clip(1), 0)
        return [int(means.argmax())] if means.max() > WATCH.moved * max(1, np.median(means[judged]) / 2) else []
