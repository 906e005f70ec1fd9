"""The service's state, and the loop that takes packets to the workers and gives out their positions."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from semikhorn_dist.constants import TRACKS
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.store.recording import Recording
from semikhorn_dist.library.changes import ignorable, warnings_of
from semikhorn_dist.live import limits
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.live.gathering import Device, Gatherer, Overloaded, Packet
from semikhorn_dist.live.history import History
from semikhorn_dist.live.latest import LatestPositions
from semikhorn_dist.live.learning import Learner
from semikhorn_dist.live.metrics import Metrics
from semikhorn_dist.live.placing import Lane
from semikhorn_dist.live.problems import Console, Drops, Problems, of_clocks
from semikhorn_dist.live.recorder import Recorder
from semikhorn_dist.live.reports import Reader, Report, Stranger, key_of
from semikhorn_dist.live.venue import Venue
from semikhorn_dist.live.workers import Lost, Workers
from semikhorn_dist.readings import differences_among
from semikhorn_dist.solver.assess.watch import Lookout
from semikhorn_dist.solver.placing.from_poses import PosedMap

log = logging.getLogger(__name__)

_TICK_SECONDS = {True: 0.01, False: 0.25}
"""The time between two checks of the deadlines, by whether any packet is waiting."""
_CHORES_SECONDS = 0.25
_BATCH = {True: 24, False: 1024}
"""The most packets in a batch, by whether they have channels. Either is about 0.15 s of work."""
_CHECK_THE_POSE = "Check its row in the table of poses."


class Service:
    def __init__(
        self,
        venue: Venue,
        workers: Workers,
        deadline_s: float,
        window_s: float | None,
        recording: Recording | None = None,
        marks: Sequence[float] = (),
        kept: int = limits.HISTORY,
    ) -> None:
        """``marks`` are the values that mean "not heard", and ``kept`` is how many positions the history holds."""
        self._venue, self._workers, self._reader = venue, workers, Reader(venue.record, marks)
        self._lanes = [Lane(workers, share) for share in range(len(workers.trackers))]
        count, window = len(venue.stations), venue.step_s / 2 if window_s is None else window_s
        self._gatherer = Gatherer(count, deadline_s, window, TRACKS.longest_gap * venue.step_s, len(self._lanes))
        self._lookout, self._drops, self._console = Lookout(count), Drops(venue.stations), Console()
        self._learner = Learner(venue.known) if isinstance(venue.known, PosedMap) else None
        self._recorder = recording and Recorder(recording, venue)
        self._history = History(recording.positions if recording else None, kept)
        self._deadline, self._needs_names = deadline_s, venue.has_several_devices
        self.latest, self.is_ready, self._news = LatestPositions(venue, self._history), False, asyncio.Event()
        self.metrics = Metrics(lambda: len(self._gatherer.devices), lambda: self._gatherer.waiting)

    def take(self, items: list[Any]) -> tuple[int, InputError | Overloaded | None]:
        """Take these reports. Returns how many were taken, and the first error. A bad one affects no other."""
        now, outcomes, fault = time.monotonic(), list[tuple[str, int | None]](), None
        read, add = self._reader.read, self._gatherer.add
        for number, item in enumerate(items):
            try:
                outcome = add(report := read(item), now)
            except (InputError, Overloaded) as error:
                outcomes.append((self._note_fault(item, error), None))
                if not (fault or isinstance(error, Stranger)):
                    fault = type(error)(f"Report {number}: {error}")
                continue
            outcomes.append((outcome, report.station))
            if outcome != "taken" or report.unread is not None:
                self._note_device(report, outcome)
        taken = 0
        for (outcome, place), count in Counter(outcomes).items():
            self.metrics.reports.labels(outcome).inc(count)
            taken += count * (outcome == "taken")
            if place is not None:
                self._drops.of_station(outcome, place, count)
        self._news.set()
        return taken, fault

    def health(self) -> dict[str, Any]:
        now, changes, clocks = time.monotonic(), self._lookout.changes, self._gatherer.clocks
        down = {place for places, host in self._workers.hosts if not host.is_ready for place in places}
        stations = []
        for b, (shape, clock) in enumerate(zip(self._venue.stations, clocks.each, strict=True)):
            age = now - clock.heard
            state = "starting" if b in down else changes.get(b, "ok" if age < limits.SILENT_SECONDS else "silent")
            ages = dict.fromkeys(("age_s", "seconds_since_report"), round(age, 1) if age < math.inf else None)
            timing = {"clock_offset_s": round(clock.offset, 3), "wait_s": round(clocks.waits.get(b, self._deadline), 3)}
            stations.append({"number": shape.number, "name": shape.name, "state": state} | ages | timing)
        told = [*self._problems(now).values()]
        warnings = [problem["message"] for problem in told] + self._history.warnings
        warnings += self._recorder.warnings if self._recorder else []
        problems = [problem for problem in told if problem.get("station") or problem.get("device")]
        counts = {"devices": len(self._gatherer.devices), "waiting_packets": self._gatherer.waiting}
        workers = (*(host for _, host in self._workers.hosts), *self._workers.trackers)
        counts["starting_actors"] = sum(not worker.is_ready for worker in workers)
        overall = {"ready": self.is_ready, "history_from": self._history.earliest}
        return overall | {"stations": stations, "warnings": warnings, "problems": problems} | counts

    async def history(self, device: str | None, start: float | None, end: float | None) -> list[dict[str, Any]]:
        """Return the positions of one device or of all, between two of the senders' times, in order of time."""
        return await self._history.between(None if device is None else key_of(device), start, end)

    async def warm_up(self) -> None:
        """Send made-up packets to every tracker, so that the first real ones find the compiled kernels loaded."""
        rng, packets, device = np.random.default_rng(0), [], Device("\0", 0, 0)
        readings = dict.fromkeys(self._reader.tables, 1e-9)
        readings |= {"references": self._venue.stations[0].number} if differences_among(readings) else {}
        for seconds in range(2):
            packets.append(packet := Packet(device, seconds, 0))
            for b, shape in enumerate(self._venue.stations):
                values = rng.normal(size=(shape.antennas, shape.snapshots or shape.antennas, 2)) @ [1, 1j]
                channel = values if shape.snapshots else values @ values.conj().T
                packet.reports[b] = Report("", seconds, b, readings, channel)
        await asyncio.gather(*(lane.tracked(self._batch(packets), ()) for lane in self._lanes))
        self.is_ready = True

    async def run(self) -> None:
        """Send due packets to the workers until cancelled. Then flush and close the recording and the history."""
        under_way, chores, most = set[asyncio.Task[None]](), 0.0, _BATCH[self._venue.has_channels]
        try:
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_SECONDS[bool(self._gatherer.waiting)]):
                        await self._news.wait()
                self._news.clear()
                self._gatherer.tick(now := time.monotonic())
                for share, lane in enumerate(self._lanes):
                    # A second batch in flight keeps the hosts busy, or the tracker if a full batch is due. Otherwise it
                    # is cheaper to wait and send one larger batch.
                    room = 1 + bool(self._workers.hosts or self._gatherer.due(share) >= most)
                    if lane.under_way < room and (packets := self._gatherer.ready(share, now, most)):
                        lane.under_way += 1
                        under_way.add(task := asyncio.create_task(self._place(lane, packets)))
                        task.add_done_callback(under_way.discard)
                if now - chores >= _CHORES_SECONDS:
                    self._do_chores(chores := now)
        finally:
            for task in under_way:
                task.cancel()
            if self._recorder:
                self._recorder.close()
            self._history.close()

    def _do_chores(self, now: float) -> None:
        self.latest.forget(self._gatherer.forget(now), now)
        while self._gatherer.late_packets:
            self._drops.of_other("behind", self._gatherer.late_packets.pop().device.name)
            self.metrics.packets.labels("late").inc()
        self._console.tell(self._problems(now))
        self._history.tick(now)
        if self._recorder:
            self._recorder.tick(now)

    def _note_fault(self, item: Any, error: InputError | Overloaded) -> str:
        """Count a rejected report among the drops, and return its outcome."""
        if isinstance(error, Stranger):
            self._drops.of_other("unknown", error.name)
            return "unknown"
        outcome = "bad" if isinstance(error, InputError) else "refused"
        if (place := self._reader.sender_of(item)) is None:
            self._drops.of_other("unreadable" if outcome == "bad" else "overloaded", "", str(error))
        else:
            self._drops.of_station(outcome, place, 1, str(error))
        return outcome

    def _note_device(self, report: Report, outcome: str) -> None:
        if report.unread or (report.unread is not None and self._needs_names):
            keys = f" These keys were not read: {', '.join(report.unread)}." if report.unread else ""
            self._drops.of_other("unnamed", report.device, keys)
        if outcome == "stuck":
            self._drops.of_other("stuck", report.device, f"{report.seconds:.15g}")
        elif outcome == "late" and report.station is None:
            self._drops.of_other("behind", report.device)

    def _problems(self, now: float) -> Problems:
        stations, changes = self._venue.stations, self._lookout.changes
        found = self._drops.problems(now) | of_clocks(self._gatherer.clocks.each, stations)
        for b, kind in changes.items():
            (message,) = warnings_of(changes, stations, b, *[_CHECK_THE_POSE] * bool(self._learner))
            found[kind, stations[b].name] = {"station": stations[b].name, "message": message}
        findings = self._learner.known.findings if self._learner else ()
        return found | {("map", finding[-80:]): {"message": finding} for finding in findings}

    async def _place(self, lane: Lane, packets: list[Packet]) -> None:
        try:
            batch = self._batch(packets)
            if self._recorder:
                self._recorder.add(batch, [str(packet.device.name) for packet in packets])
            placed = await self._place_some(lane, packets, batch)
            self.metrics.packets.labels("placed").inc(placed)
            self.metrics.packets.labels("unplaced").inc(len(packets) - placed)
        finally:
            lane.under_way -= 1
            self._news.set()

    async def _place_some(self, lane: Lane, packets: list[Packet], batch: Batch) -> int:
        """Place the packets and publish their positions. Returns how many got one.

        A batch that fails is halved until the packet at fault is alone.
        """
        count = len(self._venue.stations)
        try:
            posed = self._learner.known if self._learner else None
            located, signs, _ = await lane.tracked(batch, ignorable(self._lookout.changes, count), posed)
        except Lost:
            return 0
        except Exception as error:
            if half := len(packets) // 2:
                halves = packets[:half], packets[half:]
                return sum([await self._place_some(lane, some, self._batch(some)) for some in halves])
            log.warning(f"A packet of the device {packets[0].device.name!r} could not be placed: {error!r}")
            return 0
        if model := self._venue.model:
            located = model.vouched(located, self._lookout.changes)
        now, is_shown = time.monotonic(), self.latest.show(packets, located)
        for packet, has_position in zip(packets, is_shown, strict=True):
            if has_position:
                self.metrics.latency.observe(now - packet.opened)
            else:
                self._drops.of_other("unplaced", packet.device.name)
        self._lookout.add(signs)
        self._gatherer.expected = count - [*self._lookout.changes.values()].count("died")
        self._gatherer.clocks.judge(signs, now)
        if self._learner:
            self._learner.add(batch, located.positions)
        return sum(is_shown)

    def _batch(self, packets: list[Packet]) -> Batch:
        tables = [] if self._learner else self._reader.tables
        return Batch.of(packets, self._venue.stations, tables, self._venue.has_channels)
