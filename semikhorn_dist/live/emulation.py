"""Turn a dataset into the reports that its stations would send, each over its own network link and by its own clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.evidence import KINDS, odometry
from semikhorn_dist.readings import link_levels
from semikhorn_dist.station.signal.checks import check_dataset

_LONGEST_PAUSE_S = 5.0
"""The longest time in which no device sends. A longer pause is cut to this."""
_UNTIMED_RATE = 10.0
"""The samples a second at which those without a timestamp are sent."""


@dataclass(frozen=True)
class Network:
    """The emulated delays and faults of the stations' network links and clocks. Arrays are (station,)."""

    delays_s: np.ndarray
    jitters_s: np.ndarray
    """The standard deviations of the delays."""
    losses: np.ndarray
    seed: int = 0
    flushes_s: np.ndarray | float = 0.0
    """The period at which a station sends all the reports that it has held back. With 0 it holds none back."""
    clocks_s: np.ndarray | float = 0.0
    """How far each station's clock is ahead."""


class Emulation:
    """The schedule of a dataset's reports, in order of arrival. A sample without a time is a device of its own."""

    def __init__(self, dataset: Dataset, speed: float, network: Network) -> None:
        count, rng = dataset.samples, np.random.default_rng(network.seed)
        times = np.full(count, np.nan) if dataset.timestamps is None else dataset.timestamps
        untimed, tracks = np.isnan(times), [0] * count if dataset.tracks is None else dataset.tracks.tolist()
        self.seconds = np.where(untimed, np.nan_to_num(np.fmin.reduce(times)) + untimed.cumsum() / _UNTIMED_RATE, times)
        self.devices = [f"sample {row}" if untimed[row] else tracks[row] for row in range(count)]
        moments, moment = np.unique(self.seconds, return_inverse=True)
        self.sent = np.diff(moments, prepend=moments[0]).clip(max=_LONGEST_PAUSE_S).cumsum()[moment] / speed
        """(sample,): when the device sends the sample, in seconds from the start of the replay."""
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
        """``due``, ``samples`` and ``stations`` are (report,): each report's time of arrival, sample and station.

        Odometry has the station -1.
        """
        self.lags, self.speed = np.append(lags, 0 * moved)[order], speed
        """``lags`` is (report,): the seconds by which each reading was made after its sample's time."""
        self._times = self.seconds[self.samples] + self.lags + np.append(clocks, 0)[self.stations]
        self.names = [station.name for station in dataset.stations]
        self._tables = {KINDS[name].column: table for name, table in dataset.tables.items()}
        self._references = dataset.references
        self._channels = [np.asarray(s.values[:], "<c8") for s in dataset.stations if dataset.has_channels]
        self.bytes_a_report = max((each[0].nbytes for each in self._channels), default=0)
        """The size of the largest channel in a report."""

    def reports(self, numbers: slice, names: Sequence[str | None]) -> list[dict[str, Any]]:
        """Return this slice of the reports, with these ``names`` for the stations. One without a name sends nothing."""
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
    """Return a report of odometry for each sample that has a dead reckoning, by the sample's number."""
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
