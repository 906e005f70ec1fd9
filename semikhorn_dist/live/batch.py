"""Gathered packets as the stations' data."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.live.gathering import Packet
from semikhorn_dist.readings import Amplitudes, differences_among, link_levels, readings_of


@dataclass(frozen=True)
class Batch:
    stations: list[StationData]
    tables: dict[str, np.ndarray]
    """(packet, station)."""
    devices: list[str]
    seconds: np.ndarray

    @classmethod
    def of(cls, packets: list[Packet], shapes: tuple[StationShape, ...], names: list[str], has_channels: bool) -> Self:
        """``names`` are those of the tables."""
        names = names + ["references"] * bool(differences_among(names))
        tables = {name: np.full((len(packets), len(shapes)), np.nan) for name in names}
        sizes = ((len(packets), s.antennas, s.snapshots or s.antennas) for s in shapes if has_channels)
        channels = [np.zeros(size, np.complex64) for size in sizes]
        for row, packet in enumerate(packets):
            for b, report in packet.reports.items():
                for name, value in report.readings.items():
                    tables[name][row, b] = value
                if has_channels:
                    channels[b][row] = report.channel
        for times in (tables[name] for name, kind in KINDS.items() if kind.has_clock and name in tables):
            times -= np.fmin.reduce(times, axis=1, keepdims=True)
        levels = np.empty((0, 0)) if has_channels else link_levels(tables)
        stations = [
            StationData(
                shape.name,
                channels[b] if has_channels else Amplitudes(levels, b),
                "covariance" if has_channels and not shape.snapshots else "csi",
                readings=readings_of(tables, b),
            )
            for b, shape in enumerate(shapes)
        ]
        return cls(stations, tables, [str(p.device.name) for p in packets], np.array([p.seconds for p in packets]))
