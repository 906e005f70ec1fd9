"""Join recordings that each station made on its own into one dataset, by the times of their packets."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, Rows
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.preparing.clock_offsets import clock_offset
from semikhorn_dist.readings import TABLES

log = logging.getLogger(__name__)

_ABSENT = -1
_BLOCK_VALUES = 2**18
_FEW = 0.1


def match_stations(recordings: Sequence[Dataset], tolerance_s: float, names: Sequence[str] | None = None) -> Dataset:
    """Join the recordings of stations that each captured packets on their own into one dataset.

    Packets of one device that arrive within ``tolerance_s`` of the first of them become one sample, with at most one
    from each recording. A station without one did not hear that sample. A clock that is off is set by the first one.

    Parameters
    ----------
    recordings : sequence of Dataset
        One for each station, with timestamps.
    tolerance_s : float
        How far apart in time the stations' copies of one packet may be.
    names : sequence of str, optional
        The stations' names.

    Returns
    -------
    Dataset
        Its samples are in the order of time.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> csi, times = np.ones((20, 1, 2, 8), complex), np.arange(20.0)
    >>> recordings = [sk.Dataset.from_array(csi, timestamps=times + delay) for delay in (0, 0.002)]
    >>> dataset = sk.match_stations(recordings, tolerance_s=0.01, names=["door", "window"])
    >>> dataset.samples, len(dataset.stations)
    (20, 2)
    """
    names = names or [f"station {number}" for number in range(len(recordings))]
    _check(recordings, tolerance_s, names)
    owners = np.repeat(np.arange(len(recordings)), [each.samples for each in recordings])
    packets = np.concatenate([np.arange(each.samples) for each in recordings])
    times = _on_one_clock(recordings, tolerance_s, names)
    tracks = None if recordings[0].tracks is None else np.concatenate([np.asarray(r.tracks) for r in recordings])
    devices = np.zeros(len(times), int) if tracks is None else np.unique(tracks, return_inverse=True)[1]
    if untimed := np.isnan(times).sum():
        log.warning(f"{untimed} packets have no time, and are left out.")
    order = np.lexsort((times, devices))
    order = order[~np.isnan(times[order])]

    opens = _opens_a_sample(times[order], devices[order], owners[order], tolerance_s)
    first = order[opens]
    rows = np.full((len(first), len(recordings)), _ABSENT)
    rows[np.cumsum(opens) - 1, owners[order]] = packets[order]
    by_time = np.argsort(times[first], kind="stable")
    first, rows = first[by_time], rows[by_time]
    _check_matches(rows, recordings, tolerance_s, names)
    joined = _joined(recordings, rows, names)
    return replace(joined, timestamps=times[first], tracks=None if tracks is None else tracks[first])


def _check(recordings: Sequence[Dataset], tolerance_s: float, names: Sequence[str]) -> None:
    if not 0 <= tolerance_s < math.inf:
        raise InputError(f"The tolerance is {tolerance_s:g} s, but must be finite and at least 0.")
    if not recordings or len(names) != len(recordings):
        raise InputError(f"There are {len(recordings)} recordings and {len(names)} names. Give one name for each.")
    for name, recording in zip(names, recordings, strict=True):
        if recording.timestamps is None:
            raise InputError(f"{name} has no timestamps, by which to match its packets.")
        if kinds := [KINDS[table].plural for table in recording.tables if KINDS[table].needs_other_stations]:
            raise InputError(f"{name} has {kinds[0]}, which count only against each other. Put all in one file.")
        for field in ("tracks", *TABLES):
            if (getattr(recording, field) is None) != (getattr(recordings[0], field) is None):
                raise InputError(f"Only one of {names[0]} and {name} has {field}. Give it in all or in none.")


def _on_one_clock(recordings: Sequence[Dataset], tolerance_s: float, names: Sequence[str]) -> np.ndarray:
    """Return all packets' times on the first recording's clock.

    Each recording is compared with all before it, since it may share no packet with the first.
    """
    times = np.asarray(recordings[0].timestamps)
    for name, own in zip(names[1:], (np.asarray(each.timestamps) for each in recordings[1:]), strict=True):
        if offset := clock_offset(own, times, tolerance_s):
            log.warning(
                f"The clock of {name} was found to be {abs(offset):.3f} s {'ahead of' if offset > 0 else 'behind'} "
                f"that of {names[0]}, and was set by it. Give any survey's times by the clock of {names[0]}."
            )
        times = np.append(times, own - offset)
    return times


def _opens_a_sample(times: np.ndarray, devices: np.ndarray, owners: np.ndarray, tolerance_s: float) -> np.ndarray:
    """For packets sorted by device and time, whether each is the first of its sample."""
    opens = np.zeros(len(times), bool)
    start, sender, present = -math.inf, None, set[int]()
    for place, (time, device, owner) in enumerate(zip(times.tolist(), devices.tolist(), owners.tolist(), strict=True)):
        if device != sender or time - start > tolerance_s or owner in present:
            opens[place], start, sender, present = True, time, device, set()
        present.add(owner)
    return opens


def _check_matches(rows: np.ndarray, recordings: Sequence[Dataset], tolerance_s: float, names: Sequence[str]) -> None:
    present = rows != _ABSENT
    shared = present[present.sum(axis=1) > 1].sum(axis=0) / present.sum(axis=0)
    if len(recordings) > 1 and not shared.any():
        raise InputError(
            f"No two stations have packets within {1e3 * tolerance_s:g} ms of each other. Put their timestamps on one "
            "clock, in seconds, or allow more."
        )
    for name, share, recording in zip(names, shared, recordings, strict=True):
        if share < _FEW and len(recordings) > 1:
            log.warning(f"Only {share:.0%} of the packets of {name} match another station's. Check its clock.")
        tracks = np.zeros(recording.samples) if recording.tracks is None else recording.tracks
        order = np.lexsort((np.asarray(recording.timestamps), tracks))
        gaps = np.diff(np.asarray(recording.timestamps)[order])[tracks[order][1:] == tracks[order][:-1]]
        if (gaps <= tolerance_s).sum() > len(gaps) / 2:
            log.warning(
                f"Most packets of {name} follow each other within the tolerance of {1e3 * tolerance_s:g} ms, so a "
                "sample may join packets that were sent one after the other. Allow less, if the clocks permit."
            )


def _joined(recordings: Sequence[Dataset], rows: np.ndarray, names: Sequence[str]) -> Dataset:
    """The recordings' stations side by side. ``rows`` is (sample, recording): the packet, or ``_ABSENT``."""

    def picked(values: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.where(own[:, None] == _ABSENT, np.nan, values[own])

    stations, positions = [], np.full((len(rows), 2), np.nan)
    for name, recording, own in zip(names, recordings, rows.T, strict=True):
        for station in recording.stations:
            called = name if len(recording.stations) == 1 else f"{name}, {station.name}"
            stations.append(replace(station, name=called, values=_Picked(station.values, own), readings=None))
        if recording.positions is not None:
            positions = np.where(np.isnan(positions), picked(recording.positions[:, :2], own), positions)
    truth = None if np.isnan(positions).all() else positions
    tables: dict[str, Any] = {
        name: np.hstack([picked(each.tables[name], own) for each, own in zip(recordings, rows.T, strict=True)])
        for name in recordings[0].tables
    }
    if recordings[0].has_channels:
        return Dataset(tuple(stations), truth, **tables)
    return Dataset.of_tables(tables, [station.name for station in stations], positions=truth)


@dataclass(frozen=True)
class _Picked:
    """Some packets of a station in a given order, with zeros for those that are absent."""

    values: Rows
    packets: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.packets), *self.values.shape[1:]

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        packets, size = self.packets[rows], max(1, _BLOCK_VALUES // math.prod(self.shape[1:]))
        picked = np.zeros((len(packets), *self.shape[1:]), np.asarray(self.values[0:1]).dtype)
        for block in np.unique(packets[packets != _ABSENT] // size):
            wanted = packets[here := packets // size == block]
            picked[here] = np.asarray(self.values[wanted.min() : wanted.max() + 1])[wanted - wanted.min()]
        return picked
