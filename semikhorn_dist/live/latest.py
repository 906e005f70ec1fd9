"""Keep each device's latest position, and pass new positions on to the listeners and the history."""

import asyncio
import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import numpy as np

from semikhorn_dist.live import limits
from semikhorn_dist.live.gathering import Overloaded, Packet
from semikhorn_dist.live.history import History
from semikhorn_dist.live.reports import key_of
from semikhorn_dist.live.venue import Venue
from semikhorn_dist.solver.placing.located import Located

Listener = asyncio.Queue[bytes]
"""One client's queue of server-sent events. Empty bytes end the stream."""


class LatestPositions:
    def __init__(self, venue: Venue, history: History) -> None:
        self._venue, self._history, self._begun = venue, history, time.monotonic()
        self._latest = {key: (json.dumps(last), heard - time.time() + self._begun) for key, heard, last in history.last}
        """By the device's key: its position as JSON, and when its packet was heard."""
        self._has_restored = bool(self._latest)
        self._listeners: set[Listener] = set()

    @property
    def positions(self) -> str:
        """The latest position of each device, with its age, as a JSON list."""
        now = time.monotonic()
        aged = (f'{text[:-1]}, "age_s": {now - heard:.1f}}}' for text, heard in self._latest.values())
        return f"[{','.join(aged)}]"

    def show(self, packets: list[Packet], found: Located) -> list[bool]:
        """Publish the positions that were found for these packets. Returns whether each packet has one."""
        arrays = {"x": found.positions[:, 0], "y": found.positions[:, 1], "radius90": found.radius90}
        is_placed = np.isfinite(found.positions.sum(axis=1) + found.radius90)
        arrays |= {"unfamiliar": found.unfamiliar, "z": found.z}
        if projection := self._venue.record.projection:
            arrays["latitude"], arrays["longitude"] = projection.to_degrees(found.positions).T
        columns = {name: values.tolist() for name, values in arrays.items()}
        columns["floor"], events, to_wall = self._venue.floor_names(found.floors), [], time.time() - time.monotonic()
        for packet, *values in compress(zip(packets, *columns.values(), strict=True), is_placed):
            known = {name: v for name, v in zip(columns, values, strict=True) if _is_known(v)}
            text = json.dumps({"device": packet.device.name, "time": packet.seconds} | known)
            self._latest[key := key_of(packet.device.name)] = text, packet.opened
            self._history.add(key, packet.opened + to_wall, text)
            events.append(f"data: {text}\n\n")
        for listener in [*self._listeners] if events else ():
            is_behind = listener.qsize() >= limits.UNREAD_BATCHES
            listener.put_nowait(b"" if is_behind else "".join(events).encode())
            self._listeners -= {listener} if is_behind else set()
        return [*is_placed.tolist()]

    def forget(self, devices: list[str], now: float) -> None:
        """Drop the positions of these devices.

        Once the idle time has passed since a restart, also drop the restored devices that have not been heard again.
        """
        if self._has_restored and now - self._begun > limits.IDLE_SECONDS:
            devices = devices + [key for key, (_, heard) in self._latest.items() if heard < self._begun]
            self._has_restored = False
        for device in devices:
            self._latest.pop(device, None)

    def close(self) -> None:
        for listener in self._listeners:
            listener.put_nowait(b"")

    @contextmanager
    def listening(self, is_limited: bool = True) -> Iterator[Listener]:
        if is_limited and len(self._listeners) >= limits.LISTENERS:
            raise Overloaded(f"{limits.LISTENERS} clients listen for events, which is the limit.")
        self._listeners.add(listener := Listener())
        try:
            yield listener
        finally:
            self._listeners.discard(listener)


def _is_known(value: object) -> bool:
    return math.isfinite(value) if isinstance(value, float) else value is not None
