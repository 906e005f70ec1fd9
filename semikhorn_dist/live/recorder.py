"""Write what the service hears as a dataset, without holding the service up."""

import logging
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.evidence import odometry
from semikhorn_dist.io.store.recording import Recording
from semikhorn_dist.live import limits
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.live.gathering import Device, Packet
from semikhorn_dist.live.venue import Venue
from semikhorn_dist.station.observing.matching import as_fitted

log = logging.getLogger(__name__)

_MOST_BATCHES = 2000
"""The most batches that may wait for the disk: some twenty seconds of a busy service."""


class Recorder:
    def __init__(self, recording: Recording, venue: Venue) -> None:
        self._recording, self._venue, self._thread = recording, venue, ThreadPoolExecutor(1)
        self._batches, self._written = list[Batch](), 0.0
        self._writing: Future[None] | None = None
        self.warnings: list[str] = []
        silent = Packet(Device("", 0, 0), 0, 0)
        blank = Batch.of([silent], venue.stations, ["rssi_dbm"], venue.has_channels)
        recording.check([(each.name, each.values.shape[1:]) for each in self._joined([blank])[0].stations])

    def add(self, batch: Batch, names: list[str]) -> None:
        """Queue a batch for writing, under the devices' ``names`` as they were sent."""
        if len(self._batches) < _MOST_BATCHES:
            self._batches.append(replace(batch, times=batch.times._replace(devices=names)))
        else:
            self._warn("The recording lacks some packets, since the disk is too slow. Positions are not affected.")

    def tick(self, now: float) -> None:
        if now - self._written >= limits.RECORDING_SECONDS and (self._writing is None or self._writing.done()):
            self._written, self._writing, self._batches = now, self._thread.submit(self._write, self._batches), []

    def close(self) -> None:
        self._thread.submit(self._write, self._batches)
        self._thread.shutdown()
        self._recording.close()

    def _write(self, batches: list[Batch]) -> None:
        try:
            if batches:
                self._recording.append(*self._joined(batches))
        except Exception as error:
            self._warn(f"The recording lacks some packets: {error}. Positions are not affected. Check the disk.")

    def _joined(self, batches: list[Batch]) -> tuple[Dataset, dict[str, np.ndarray]]:
        """Join batches into one dataset and its tables, with the stations numbered as in the fitted data.

        A station that the fit left out is recorded as having heard nothing.
        """
        venue, seconds = self._venue, np.concatenate([batch.times.seconds for batch in batches])
        count, numbers = venue.record.job.dataset_stations, [shape.number for shape in venue.stations]
        tables = defaultdict[str, np.ndarray](lambda: np.full((len(seconds), count), np.nan))
        reckoned, start = np.full((len(seconds), len(odometry.COLUMNS)), np.nan), 0
        for batch in batches:
            rows = slice(start, start := start + len(batch.times.seconds))
            for name, table in batch.tables.items():
                tables[name][rows, numbers] = table
            reckoned[rows] = np.nan if batch.times.reckoned is None else batch.times.reckoned
        if np.isfinite(reckoned).any():
            tables["odometry"] = reckoned
        names = {shape.number: shape.name for shape in venue.stations}
        stations = [StationData(names.get(b, f"station {b}"), np.zeros((len(seconds), 1, 1))) for b in range(count)]
        for place, each in enumerate(venue.model.observers if venue.model and venue.has_channels else ()):
            shape, values = each.shape, np.concatenate([batch.channels[place] for batch in batches])
            values = repair.as_sent(values) if (repair := (venue.record.repairs or {}).get(shape.number)) else values
            station = StationData(shape.name, values, "csi" if shape.snapshots else "covariance")
            stations[shape.number] = as_fitted(station, shape, each.metric)
        devices = np.array([device for batch in batches for device in batch.times.devices])
        return Dataset(tuple(stations), timestamps=seconds, tracks=devices), dict(tables)

    def _warn(self, text: str) -> None:
        if not self.warnings:
            log.warning(f"Warning: {text}")
        self.warnings = [text]
