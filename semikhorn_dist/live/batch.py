"""Turn a batch of gathered packets into the arrays that the trackers and the recorder take."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.evidence import KINDS, odometry
from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.live.gathering import Packet
from semikhorn_dist.live.reports import key_of
from semikhorn_dist.readings import COLUMNS, READINGS, Amplitudes, differences_among, link_levels, readings_of
from semikhorn_dist.solver.placing.following import Times

_NO_LAG_S = 1e-4
"""If no reading is further than this from its packet's time, the batch gets no table of lags."""


@dataclass(frozen=True)
class Batch:
    times: Times
    tables: dict[str, np.ndarray]
    """The (packet, station) table of each kind of reading, by name. It is NaN where nothing was reported."""
    channels: dict[int, np.ndarray]
    """The (packet, antenna, column) channels, by the station's index in the job. Empty if stations report none."""

    @classmethod
    def of(cls, packets: list[Packet], shapes: Sequence[StationShape], names: list[str], has_channels: bool) -> Self:
        """Build the batch of these packets. It has the tables in ``names`` even if no report has such a reading."""
        count, seconds = len(packets), np.array([packet.seconds for packet in packets])
        reports = [report for packet in packets for report in packet.reports.values()]
        rows = np.repeat(np.arange(count), [len(packet.reports) for packet in packets])
        links = rows, np.array([b for packet in packets for b in packet.reports], int)
        names = [*dict.fromkeys([*names, *sorted({name for report in reports for name in report.readings})])]
        tables = defaultdict[str, np.ndarray](lambda: np.full((count, len(shapes)), np.nan))
        for name in names:
            tables[name][links] = [report.readings.get(name, np.nan) for report in reports]
            if name in KINDS and KINDS[name].has_clock:
                tables[name] -= np.fmin.reduce(tables[name], axis=1, keepdims=True)
        lags = np.array([report.seconds for report in reports]) - seconds[rows]
        if {*names} & {*READINGS} and np.abs(lags).max(initial=0) > _NO_LAG_S:
            tables["lags_s"][links] = lags
        if name := differences_among(names):
            _hear_references(tables[name], tables["references"], np.array([shape.number for shape in shapes]))
        sizes = ((count, s.antennas, s.snapshots or s.antennas) for s in shapes if has_channels)
        channels = {b: np.zeros(size, np.complex64) for b, size in enumerate(sizes)}
        for row, b, report in zip(*links, reports, strict=True) if has_channels else ():
            channels[b][row] = report.channel
        devices = [key_of(packet.device.name) for packet in packets]
        return cls(Times(devices, seconds, _reckoned(packets)), dict(tables), channels)

    def of_stations(self, places: Iterable[int]) -> "Batch":
        """Return the batch with the channels of only the stations at these indices."""
        return replace(self, channels={b: self.channels[b] for b in places if b in self.channels})

    def stations(self, shapes: Mapping[int, StationShape]) -> list[StationData]:
        """Return the data of each station in ``shapes``, whose keys are the stations' indices in the job."""
        levels = np.empty((0, 0)) if self.channels else link_levels(self.tables)
        return [
            StationData(
                shapes[b].name,
                self.channels[b] if self.channels else Amplitudes(levels, b),
                "covariance" if self.channels and not shapes[b].snapshots else "csi",
                readings=readings_of(self.tables, b),
            )
            for b in shapes
        ]

    @property
    def readings(self) -> np.ndarray:
        """All readings as one (packet, station, one of ``COLUMNS``) array."""
        blank = np.nan * next(iter(self.tables.values()))
        return np.stack([self.tables.get(name, blank) for name in COLUMNS], axis=2)


def _hear_references(differences: np.ndarray, references: np.ndarray, numbers: np.ndarray) -> None:
    """Give a station that served only as a reference a difference of 0 to itself, in place.

    It then counts as having heard the packet, as it does in a log.
    """
    is_silent = np.isnan(differences) & (references[..., None] == numbers).any(axis=1)
    differences[is_silent], references[is_silent] = 0, numbers[np.nonzero(is_silent)[1]]


def _reckoned(packets: list[Packet]) -> np.ndarray | None:
    if all(packet.reckoned is None for packet in packets):
        return None
    none = np.full(len(odometry.COLUMNS), np.nan)
    return np.array([none if packet.reckoned is None else packet.reckoned for packet in packets])
