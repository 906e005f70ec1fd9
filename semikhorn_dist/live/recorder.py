"""Write what the service hears as a dataset, without holding the service up."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.io.store.recording import Recording
from semikhorn_dist.library.fitted import Fitted
from semikhorn_dist.live import limits
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.station.observing.matching import as_fitted

log = logging.getLogger(__name__)

_MOST_BATCHES = 2000
"""That may wait for the disk: some twenty seconds of a busy service."""


class Recorder:
    def __init__(self, recording: Recording, fitted: Fitted) -> None:
        self._recording, self._observers, self._repairs = recording, fitted.model.observers, fitted.record.repairs or {}
        self._stations, self._thread = fitted.record.job.dataset_stations, ThreadPoolExecutor(1)
        self._batches, self._written = list[Batch](), 0.0
        self._writing: Future[None] | None = None
        self.warnings: list[str] = []

    def add(self, batch: Batch) -> None:
        if len(self._batches) < _MOST_BATCHES:
            self._batches.append(batch)
        else:
            self._warn("The recording lacks some packets, since the disk is too slow. Positions are not affected.")

    def tick(self, now: float) -> None:
        if now - self._written >= limits.RECORDING_SECONDS and (self._writing is None or self._writing.done()):
            self._written, self._writing, self._batches = now, self._thread.submit(self._write, self._batches), []

    def close(self) -> None:
        self._thread.submit(self._write, self._batches)
        self._thread.shutdown()

    def _write(self, batches: list[Batch]) -> None:
        try:
            if batches:
                self._recording.append(*self._joined(batches))
        except Exception as error:
            self._warn(f"The recording lacks some packets: {error}. Positions are not affected. Check the disk.")

    def _joined(self, batches: list[Batch]) -> tuple[Dataset, dict[str, np.ndarray]]:
        """With the stations where the fitted data had them. One that the fit left out has heard nothing."""
        seconds, numbers = np.concatenate([b.seconds for b in batches]), [o.shape.number for o in self._observers]
        stations = [StationData(f"station {b}", np.zeros((len(seconds), 1, 1))) for b in range(self._stations)]
        tables = {name: np.full((len(seconds), self._stations), np.nan) for name in batches[0].tables}
        for name, table in tables.items():
            table[:, numbers] = np.concatenate([batch.tables[name] for batch in batches])
        for place, each in enumerate(self._observers):
            values: Any = np.concatenate([batch.stations[place].values[:] for batch in batches])
            values = repair.as_sent(values) if (repair := self._repairs.get(each.shape.number)) else values
            station = replace(batches[0].stations[place], values=values, readings=None)
            stations[each.shape.number] = as_fitted(station, each.shape, each.metric)
        devices = np.array([device for batch in batches for device in batch.devices])
        return Dataset(tuple(stations), timestamps=seconds, tracks=devices), tables

    def _warn(self, text: str) -> None:
        if not self.warnings:
            log.warning(f"Warning: {text}")
        self.warnings = [text]
