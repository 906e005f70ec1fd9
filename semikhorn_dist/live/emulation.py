"""A dataset as the reports of distributed stations, each with its own link and clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.evidence import KINDS, odometry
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
    flushes_s: np.ndarray | float = 0.0
    """A station holds its reports back, and sends them all together this often."""
    clocks_s: np.ndarray | float = 0.0
    """By how much its clock is ahead."""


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
        lags = (
            0.0 * samples if dataset.lags_s is None else np.nan_to_num(dataset.lags_s[samples, stations]).astype(float)
        )
        self.sent -= (self.sent[samples] + lags / speed).min(initial=0)
        delays = network.delays_s[stations] + network.jitters_s[stations] * rng.normal(size=len(samples))
        flushes, clocks = (np.broadcast_to(each, heard.shape[1]) for each in (network.flushes_s, network.clocks_s))
        made, periods, phases = self.sent[samples] + lags / speed, flushes[stations], rng.random(len(flushes))[stations]
        held = np.where(periods > 0, (phases * periods - made) % periods.clip(1e-9), 0)

        self._moves = _moves(dataset, self.seconds, self.devices)
        moved = np.array([*self._moves], int)
        due = np.append(made + held + delays.clip(0), self.sent[moved])
        order = np.argsort(due, kind="stable")
        self.due, self.samples = due[order], np.append(samples, moved)[order]
        self.stations = np.append(stations, np.full(len(moved), -1))[order]
        """(report,): when each reaches the service, and of which link it is. Odometry has the station -1."""
        self.lags, self.speed = np.append(lags, 0 * moved)[order], speed
        """(report,): by how much it was read later than its sample's time."""
        self._times = self.seconds[self.samples] + self.lags + np.append(clocks, 0)[self.stations]
        self.names = [station.name for station in dataset.stations]
        self._tables = {KINDS[name].column: table for name, table in dataset.tables.items()}
        self._references = dataset.references
        self._channels = [np.asarray(s.values[:], "<c8") for s in dataset.stations if dataset.has_channels]
        self.bytes_a_report = max((each[0].nbytes for each in self._channels), default=0)
        """The most, of its channel."""

    def reports(self, numbers: slice, names: Sequence[str | None]) -> list[dict[str, Any]]:
        """Under these ``names`` of the stations. One without a name sends nothing."""
        links = self.samples[numbers], self.stations[numbers]
        pairs = [*zip(*(each.tolist() for each in links), strict=True)]
        reports = [
            {"time": time, "device": self.devices[sample], "station": names[b]}
            for time, (sample, b) in zip(self._times[numbers].tolist(), pairs, strict=True)
        ]
        for key, table in self._tables.items():
            for report, value in zip(reports, table[links].tolist(), strict=True):
                if value == value:
                    report[key] = value
        for report, (sample, b) in zip(reports, pairs, strict=True):
            if b < 0:
                report.clear()
                report |= self._moves[sample]
                continue
            if self._references is not None and np.isfinite(self._references[sample, b]):
                report["reference"] = names[int(self._references[sample, b])]
            if self._channels:
                report["csi"] = self._channels[b][sample].tobytes()
        return [report for report in reports if report.get("station", True) and report.get("reference", True)]


def _moves(dataset: Dataset, seconds: np.ndarray, devices: list[Any]) -> dict[int, dict[str, Any]]:
    """A row of odometry at each sample that has a dead reckoning."""
    moves, lasts = dict[int, dict[str, Any]](), dict[Any, np.ndarray]()
    if dataset.odometry is None:
        return moves
    for sample in (row for row in np.argsort(seconds).tolist() if np.isfinite(dataset.odometry[row]).all()):
        own, device = dataset.odometry[sample], devices[sample]
        change, lasts[device] = own - lasts.get(device, own), own
        ahead = np.exp(1j * (own[odometry.TURNED] - change[odometry.TURNED] / 2))
        forward = float((change[:2] @ [1, 1j] / ahead).real)
        row = {"time": float(seconds[sample]), "device": device, "forward_m": forward}
        direction = ("heading_rad", own) if own[odometry.HAS_COMPASS] else ("turn_rad", change)
        moves[sample] = row | {direction[0]: float(direction[1][odometry.TURNED])}
    return moves
