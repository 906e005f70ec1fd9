"""A dataset as the reports of distributed stations, each with its own delay, jitter and loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.readings import link_levels
from semikhorn_dist.station.signal.checks import check_dataset

_LONGEST_PAUSE_S = 5.0
"""Of all devices. A longer one is cut short."""
_UNTIMED_RATE = 10.0
"""Samples a second, where the data has no timestamps."""


@dataclass(frozen=True)
class Network:
    """Arrays are (station,)."""

    delays_s: np.ndarray
    jitters_s: np.ndarray
    """The deviations of the delays."""
    losses: np.ndarray
    seed: int = 0


class Emulation:
    """A sample without a time is a device of its own."""

    def __init__(self, dataset: Dataset, speed: float, network: Network) -> None:
        count, rng = dataset.samples, np.random.default_rng(network.seed)
        times = np.full(count, np.nan) if dataset.timestamps is None else dataset.timestamps
        untimed, tracks = np.isnan(times), [0] * count if dataset.tracks is None else dataset.tracks.tolist()
        self.seconds = np.where(untimed, np.nan_to_num(np.fmin.reduce(times)) + untimed.cumsum() / _UNTIMED_RATE, times)
        self.devices = [f"sample {row}" if untimed[row] else tracks[row] for row in range(count)]
        moments, moment = np.unique(self.seconds, return_inverse=True)
        self.sent = np.diff(moments, prepend=moments[0]).clip(max=_LONGEST_PAUSE_S).cumsum()[moment] / speed
        """(sample,): when its device sends it, in seconds from the start."""
        heard = check_dataset(dataset) if dataset.has_channels else np.isfinite(link_levels(dataset.tables))
        samples, stations = np.nonzero(heard & (rng.random(heard.shape) >= network.losses))
        delays = network.delays_s[stations] + network.jitters_s[stations] * rng.normal(size=len(samples))
        order = np.argsort(due := self.sent[samples] + delays.clip(0), kind="stable")
        self.due, self.samples, self.stations = due[order], samples[order], stations[order]
        """(report,): when each reaches the service, and of which link it is."""
        self.names = [station.name for station in dataset.stations]
        self._tables = {KINDS[name].column: table for name, table in dataset.tables.items()}
        self._references = dataset.references
        self._channels = [np.asarray(s.values[:], "<c8") for s in dataset.stations if dataset.has_channels]

    def report(self, number: int, stations: Sequence[str | None]) -> dict[str, Any]:
        """Under these names of the ``stations``."""
        sample, b = self.samples[number], self.stations[number]
        report = {"time": float(self.seconds[sample]), "device": self.devices[sample], "station": stations[b]}
        report |= {name: value for name, table in self._tables.items() if (value := float(table[sample, b])) == value}
        if self._references is not None and np.isfinite(self._references[sample, b]):
            report["reference"] = stations[int(self._references[sample, b])]
        return report | ({"csi": self._channels[b][sample].tobytes()} if self._channels else {})
