"""The service's state, and the loop that takes packets to the crew and gives out their positions."""

import asyncio
import logging
import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from semikhorn_dist.constants import TRACKS
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.store.recording import Recording
from semikhorn_dist.library.changes import ignorable, warnings_of
from semikhorn_dist.library.fitted import Fitted
from semikhorn_dist.library.tracking import pace_of
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.live.board import Board
from semikhorn_dist.live.crew import Crew, Lost
from semikhorn_dist.live.gathering import Device, Gatherer, Overloaded, Packet
from semikhorn_dist.live.metrics import Metrics
from semikhorn_dist.live.placing import Tracked, tracked
from semikhorn_dist.live.recorder import Recorder
from semikhorn_dist.live.reports import Reader, Report
from semikhorn_dist.solver.assess.watch import Lookout

log = logging.getLogger(__name__)

_TICK_SECONDS = {True: 0.01, False: 0.25}
"""Between two looks at the deadlines, while packets wait and while none does."""
_TRACKERS_TO_OVERLAP = 4
"""With so many CPUs, the stations begin a batch while the trackers finish the last. With fewer, both take longer."""
_BEHIND = 0.25
"""Of a full batch. With so much waiting, they do so anyway: it is then the rate that counts."""
_BATCH = {True: 48, False: 256}
"""The most packets of one, with channels and without: about a quarter of a second's work."""
_SILENT_SECONDS = 10.0


class Service:
    def __init__(
        self, fitted: Fitted, crew: Crew, deadline_s: float, window_s: float | None, recording: Recording | None = None
    ) -> None:
        self._job, self._crew, self._reader = fitted.record.job, crew, Reader(fitted.record)
        step = pace_of(fitted.model).step_s
        self._gatherer = Gatherer(deadline_s, step / 2 if window_s is None else window_s, TRACKS.longest_gap * step)
        self._lookout, self._last_heard = Lookout(len(self._job.stations)), [-math.inf] * len(self._job.stations)
        self._recorder = recording and Recorder(recording, fitted)
        self.board, self.is_ready, self._news = Board(fitted), False, asyncio.Event()
        self.metrics = Metrics(lambda: len(self._gatherer.devices), lambda: self._gatherer.waiting)

    def take(self, items: list[Any]) -> tuple[int, InputError | Overloaded | None]:
        """How many of these reports were taken, and the first fault. No report suffers for another's."""
        now, outcomes, fault = time.monotonic(), dict[str, int](), None
        for number, item in enumerate(items):
            try:
                report = self._reader.read(item)
                self._last_heard[report.station], outcome = now, self._gatherer.add(report, now)
            except (InputError, Overloaded) as error:
                outcome = "bad" if isinstance(error, InputError) else "refused"
                fault = fault or type(error)(f"Report {number}: {error}")
            outcomes[outcome] = outcomes.get(outcome, 0) + 1
        for outcome, count in outcomes.items():
            self.metrics.reports.labels(outcome).inc(count)
        self._news.set()
        return outcomes.get("taken", 0), fault

    def health(self) -> dict[str, Any]:
        now, changes = time.monotonic(), self._lookout.changes
        down = {place for places, host in self._crew.hosts if not host.is_ready for place in places}
        stations = []
        for b, (shape, last) in enumerate(zip(self._job.stations, self._last_heard, strict=True)):
            state = "starting" if b in down else changes.get(b, "ok" if now - last < _SILENT_SECONDS else "silent")
            ago = round(now - last, 1) if last > -math.inf else None
            ages = {"age_s": ago, "seconds_since_report": ago}
            stations.append({"number": shape.number, "name": shape.name, "state": state} | ages)
        warnings = [*warnings_of(changes, self._job), *(self._recorder.warnings if self._recorder else ())]
        problems = [
            {"station": self._job.stations[b].name, "message": warnings_of({b: kind}, self._job)[0]}
            for b, kind in changes.items()
        ]
        counts = {"devices": len(self._gatherer.devices), "waiting_packets": self._gatherer.waiting}
        members = (*(host for _, host in self._crew.hosts), self._crew.fusion, *self._crew.trackers)
        counts["starting_actors"] = sum(not member.is_ready for member in members)
        return {"ready": self.is_ready, "stations": stations, "warnings": warnings, "problems": problems} | counts

    def history(self, device: str | None, start: float | None, end: float | None) -> list[dict[str, Any]]:
        """Earlier positions of one device or of all, between two of the senders' times, in the order of time."""
        return self.board.history(device, start, end)

    async def warm_up(self) -> None:
        """With made-up packets for every tracker, so that the first real ones find the kernels loaded."""
        rng, packets, turn = np.random.default_rng(0), [], asyncio.Event()
        for number, seconds in np.ndindex(len(self._crew.trackers), 2):
            packets.append(packet := Packet(Device(f"\0{number}", number, 0), seconds * 1e-6, 0))
            for b, shape in enumerate(self._job.stations):
                values = rng.normal(size=(shape.antennas, shape.snapshots or shape.antennas, 2)) @ [1, 1j]
                channel = values if shape.snapshots else values @ values.conj().T
                packet.reports[b] = Report("", packet.seconds, b, dict.fromkeys(self._reader.tables, 1e-9), channel)
        turn.set()
        await self._tracked(packets, turn)
        self.is_ready = True

    async def run(self) -> None:
        """Until it is cancelled. The recording then gets its last packets."""
        under_way, turn = set[asyncio.Task[None]](), asyncio.Event()
        turn.set()
        try:
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_SECONDS[bool(self._gatherer.waiting and not under_way)]):
                        await self._news.wait()
                self._news.clear()
                now, late = time.monotonic(), self._gatherer.late_packets
                self.board.forget(self._gatherer.forget(now))
                if self._recorder:
                    self._recorder.tick(now)
                expected = len(self._job.stations) - [*self._lookout.changes.values()].count("died")
                most = _BATCH[self._reader.has_channels]
                overlaps = len(self._crew.trackers) >= _TRACKERS_TO_OVERLAP or self._gatherer.waiting >= _BEHIND * most
                if len(under_way) <= overlaps and (packets := self._gatherer.ready(now, expected, most)):
                    under_way.add(task := asyncio.create_task(self._place(packets, turn, turn := asyncio.Event())))
                    task.add_done_callback(under_way.discard)
                    task.add_done_callback(lambda _: self._news.set())
                self.metrics.packets.labels("late").inc(self._gatherer.late_packets - late)
        finally:
            for task in under_way:
                task.cancel()
            if self._recorder:
                self._recorder.close()

    async def _place(self, packets: list[Packet], turn: asyncio.Event, done: asyncio.Event) -> None:
        try:
            if self._recorder:
                self._recorder.add(self._batch(packets))
            placed = await self._place_some(packets, turn)
            self.metrics.packets.labels("placed").inc(placed)
            self.metrics.packets.labels("unplaced").inc(len(packets) - placed)
            await turn.wait()
        finally:
            done.set()

    async def _place_some(self, packets: list[Packet], turn: asyncio.Event) -> int:
        """Returns how many got a position. A batch that fails is halved until the packet at fault is alone."""
        try:
            found = await self._tracked(packets, turn)
        except Lost:
            return 0
        except Exception as error:
            if half := len(packets) // 2:
                return await self._place_some(packets[:half], turn) + await self._place_some(packets[half:], turn)
            log.warning(f"A packet of the device {packets[0].device.name!r} could not be placed: {error!r}")
            return 0
        told, now, placed = warnings_of(self._lookout.changes, self._job), time.monotonic(), 0
        for rows, located, signs in found:
            self._lookout.add(signs)
            for packet in self.board.show([packets[row] for row in rows], located):
                self.metrics.latency.observe(now - packet.opened)
                placed += 1
        for warning in warnings_of(self._lookout.changes, self._job):
            if warning not in told:
                log.warning(f"Warning: {warning}")
        return placed

    async def _tracked(self, packets: list[Packet], turn: asyncio.Event) -> list[Tracked]:
        shares = np.array([packet.device.number for packet in packets]) % len(self._crew.trackers)
        ignored = ignorable(self._lookout.changes, len(self._job.stations))
        return await tracked(self._crew, self._batch(packets), shares, ignored, turn)

    def _batch(self, packets: list[Packet]) -> Batch:
        return Batch.of(packets, self._job.stations, self._reader.tables, self._reader.has_channels)
