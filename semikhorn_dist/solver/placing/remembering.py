"""What the tracker keeps of each device from one sample to the next. It is held in arrays, with a row a device."""

from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from semikhorn_dist.constants import READINGS
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.readings import COLUMNS, LAG
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.readings.screening import CHANCE

_MOST_DEVICES = 50_000
"""The most devices that are remembered. The one that has been silent longest makes room."""


class Slots:
    """Assigns each device a row in the arrays of state."""

    def __init__(self) -> None:
        self._rows = OrderedDict[Hashable, int]()

    def of(self, devices: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of these devices, and whether each device is new to its row."""
        rows, is_new = self._rows, np.zeros(len(devices), bool)
        for place, device in enumerate(devices):
            if device in rows:
                rows.move_to_end(device)
            else:
                is_new[place] = True
                rows[device] = len(rows) if len(rows) < _MOST_DEVICES else rows.popitem(last=False)[1]
        return np.array([rows[device] for device in devices]), is_new


class Shelf:
    """Parallel arrays that grow to hold whichever rows are written."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []

    def put(self, rows: np.ndarray, arrays: Sequence[np.ndarray]) -> None:
        self._arrays = self._arrays or [np.empty((0, *each.shape[1:]), each.dtype) for each in arrays]
        if (size := rows.max(initial=-1) + 1) > len(self._arrays[0]):
            self._arrays = [np.resize(each, (2 * size, *each.shape[1:])) for each in self._arrays]
        for kept, values in zip(self._arrays, arrays, strict=True):
            kept[rows] = values

    def fill(self, array: int, value: float) -> None:
        if self._arrays:
            self._arrays[array][:] = value

    def get(self, rows: np.ndarray) -> list[np.ndarray]:
        return [each[rows] for each in self._arrays]


class Repeats:
    """Finds stale lengths as they arrive, by applying the rule of ``readings/screening.py`` to earlier samples."""

    def __init__(self) -> None:
        self._slots, self._devices = Slots(), Shelf()
        self._columns = [column for column, name in enumerate(COLUMNS) if name in KINDS and KINDS[name].is_length]

    def screened(self, devices: Sequence[Hashable], readings: np.ndarray) -> np.ndarray:
        """Put NaN for stale repeats in the (device, station, column) readings of these distinct devices."""
        (slots, is_new), values = self._slots.of(devices), readings[..., self._columns]
        zeros = np.zeros((is_new.sum(), 1, len(self._columns)))
        self._devices.put(slots[is_new], [np.nan * values[is_new], zeros + np.inf, zeros, zeros])
        last, finest, logs, count = self._devices.get(slots)
        steps = np.abs(values - last)
        moves = np.where(steps > 0, steps, np.nan)
        finest = np.fmin(finest, np.fmin.reduce(moves, axis=1, keepdims=True))
        logs, count = logs + np.nansum(np.log(moves), axis=1)[:, None], count + (steps > 0).sum(axis=1)[:, None]
        self._devices.put(slots, [np.where(np.isnan(values), last, values), finest, logs, count])
        # The geometric mean of the changes stands in for their median.
        is_fine = np.exp(logs / count.clip(1)) > CHANCE * finest
        is_stale = (steps == 0) & (values != 0) & is_fine & (steps > 0).any(axis=1, keepdims=True)
        readings[..., self._columns] = np.where(is_stale, np.nan, values)
        return readings


class Recent:
    """Keeps each link's latest reading. Where stations read in turn, one sample has too few readings for a search."""

    def __init__(self) -> None:
        self._links = Shelf()
        self._geometric = [column for column, name in enumerate(COLUMNS) if name in KINDS and KINDS[name].is_geometric]
        self._clocked = [column for column, name in enumerate(COLUMNS) if name in KINDS and KINDS[name].has_clock]

    def pooled(
        self, slots: np.ndarray, is_new: np.ndarray, heard: Observations, seconds: np.ndarray
    ) -> tuple[Observations, np.ndarray]:
        """Add the device's recent links to each sample with few readings. Also returns the mask of those samples."""
        is_heard = np.isfinite(heard.levels)
        own = [heard.readings, heard.descriptors, np.where(is_heard, seconds[:, None], np.nan)]
        self._links.put(slots[is_new], [each[is_new] for each in own])
        readings, descriptors, times = self._links.get(slots)
        for kept, values in zip((readings, descriptors, times), own, strict=True):
            kept[is_heard] = values[is_heard]
        self._links.put(slots, [readings, descriptors, times])

        ages = seconds[:, None] - times
        is_thin = np.isfinite(heard.readings[..., self._geometric]).sum(axis=(1, 2)) < READINGS.enough
        is_lent = ~is_heard & is_thin[:, None] & (ages >= 0) & (ages <= READINGS.search_every_s[1])
        # Times of arrival are not borrowed, since each transmission has its own unknown time of sending.
        readings[..., LAG], readings[..., self._clocked] = np.nan_to_num(readings[..., LAG]) - ages, np.nan
        is_lent = (is_lent & np.isfinite(readings[..., self._geometric]).any(axis=2))[..., None]
        lent = np.where(is_lent, readings, heard.readings), np.where(is_lent, descriptors, heard.descriptors)
        return replace(heard, readings=lent[0], descriptors=lent[1]), is_thin
