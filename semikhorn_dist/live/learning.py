"""Without a run, the service learns the stations' offsets and noise from the first packets that it places."""

import asyncio
import logging
from collections import Counter

import numpy as np

from semikhorn_dist.constants import READINGS
from semikhorn_dist.data import Timeline
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.solver.placing.from_poses import PosedMap

log = logging.getLogger(__name__)

_FIRST, _GROWTH = 150, 2.0
"""The number of links at which the map is first learned, and the factor by which it must grow for each refit."""
_IN_A_CELL = 150
"""The most links that are kept from one grid cell, so that devices which stand still do not fill the training set."""


class Learner:
    """Refits the map in the background each time that the kept links double, up to as many packets as a run uses."""

    def __init__(self, known: PosedMap) -> None:
        self.known, self._kinds = known, set[str]()
        self._cell = READINGS.place / 2 * known.frame.unit * known.known.stations.reach
        self._lesson: asyncio.Task[None] | None = None
        self._begin()

    def _begin(self) -> None:
        self._kept: list[tuple[np.ndarray, float, str]] = []
        self._cells, self._links, self._due = Counter[tuple[float, ...]](), 0, float(_FIRST)

    def add(self, batch: Batch, positions: np.ndarray) -> None:
        if not (kinds := batch.tables.keys() & KINDS.keys()) <= self._kinds:
            self._kinds |= kinds
            self._begin()
        if len(self._kept) < READINGS.keys:
            self._keep(batch, positions)
        is_full = len(self._kept) >= READINGS.keys
        if (self._links >= self._due or (is_full and self._due < np.inf)) and (not self._lesson or self._lesson.done()):
            self._due = np.inf if is_full else _GROWTH * self._links
            self._lesson = asyncio.create_task(self._learn([*self._kept]))

    def _keep(self, batch: Batch, positions: np.ndarray) -> None:
        readings, times = batch.readings, batch.times
        links, cells = np.isfinite(readings).any(axis=2).sum(axis=1).tolist(), (positions // self._cell).tolist()
        for row in np.flatnonzero(np.isfinite(positions[:, 0])).tolist():
            if self._cells[cell := tuple(cells[row])] < _IN_A_CELL and len(self._kept) < READINGS.keys:
                self._kept.append((readings[row].copy(), times.seconds[row], str(times.devices[row])))
                self._cells[cell] += links[row]
                self._links += links[row]

    async def _learn(self, kept: list[tuple[np.ndarray, float, str]]) -> None:
        readings, seconds, devices = map(np.array, zip(*kept, strict=True))

        def taught() -> PosedMap:
            with using_threads():
                return self.known.taught(readings, Timeline(seconds, np.unique(devices, return_inverse=True)[1]))

        try:
            self.known = await asyncio.to_thread(taught)
        except Exception as error:
            log.warning(f"Warning: The stations' offsets could not be learned, so positions stay rough: {error!r}")
