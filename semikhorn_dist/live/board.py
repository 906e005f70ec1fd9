"""Each device's latest position, and those who listen for new ones."""

import asyncio
import json
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from semikhorn_dist.library.fitted import Fitted
from semikhorn_dist.live import limits
from semikhorn_dist.live.gathering import Overloaded, Packet
from semikhorn_dist.solver.placing.located import Located

Listener = asyncio.Queue[bytes]
"""Of server-sent events. Empty bytes end them."""


class Board:
    def __init__(self, fitted: Fitted) -> None:
        self._chart, self._projection = fitted.chart, fitted.record.projection
        self._latest: dict[str, tuple[str, float]] = {}
        self._past = deque[str](maxlen=100_000)
        self._listeners: set[Listener] = set()

    @property
    def positions(self) -> str:
        """As JSON."""
        now = time.monotonic()
        aged = (f'{text[:-1]}, "age_s": {now - heard:.1f}}}' for text, heard in self._latest.values())
        return f"[{','.join(aged)}]"

    def history(self, device: str | None, start: float | None, end: float | None) -> list[dict[str, Any]]:
        low, high = -math.inf if start is None else start, math.inf if end is None else end
        own = (each for each in map(json.loads, self._past) if device in (None, str(each["device"])))
        return sorted((each for each in own if low <= each["time"] <= high), key=lambda each: each["time"])

    def show(self, packets: list[Packet], found: Located) -> list[Packet]:
        """Returns those that have a position."""
        columns = {"x": found.positions[:, 0], "y": found.positions[:, 1], "radius90": found.radius90}
        columns |= {"unfamiliar": found.unfamiliar, "floor": self._chart.floor_names(found.floors), "z": found.z}
        if self._projection:
            columns["latitude"], columns["longitude"] = self._projection.to_degrees(found.positions).T
        shown, events = [], []
        for packet, *values in zip(packets, *(column.tolist() for column in columns.values()), strict=True):
            known = {name: v for name, v in zip(columns, values, strict=True) if _is_known(v)}
            if known.keys() >= {"x", "y", "radius90"}:
                text = json.dumps({"device": packet.device.name, "time": packet.seconds} | known)
                self._latest[str(packet.device.name)] = text, packet.opened
                self._past.append(text)
                shown.append(packet)
                events.append(f"data: {text}\n\n")
        for listener in [*self._listeners] if events else ():
            is_behind = listener.qsize() >= limits.UNREAD_BATCHES
            listener.put_nowait(b"" if is_behind else "".join(events).encode())
            self._listeners -= {listener} if is_behind else set()
        return shown

    def forget(self, devices: list[str]) -> None:
        for device in devices:
            self._latest.pop(device, None)

    def close(self) -> None:
        for listener in self._listeners:
            listener.put_nowait(b"")

    @contextmanager
    def listening(self) -> Iterator[Listener]:
        if len(self._listeners) >= limits.LISTENERS:
            raise Overloaded(f"{limits.LISTENERS} clients listen for events, which is the limit.")
        self._listeners.add(listener := Listener())
        try:
            yield listener
        finally:
            self._listeners.discard(listener)


def _is_known(value: object) -> bool:
    return math.isfinite(value) if isinstance(value, float) else value is not None
