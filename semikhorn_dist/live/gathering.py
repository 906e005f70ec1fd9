"""Group the stations' reports into packets: the reports of one device at about one time.

A packet is released to the trackers once all stations have reported, or no missing one is worth waiting for.
"""

import math
from bisect import bisect_left
from collections import OrderedDict
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count, islice
from operator import attrgetter

import numpy as np

from semikhorn_dist.errors import RunError
from semikhorn_dist.live import limits
from semikhorn_dist.live.clocks import LEAST_LEAD_S, SLOWEST_LINK_S, Clocks, Links
from semikhorn_dist.live.reckoning import Reckoning
from semikhorn_dist.live.reports import Report, key_of

_TURNS = 8
"""The most packets of one device in a batch. They are filtered one after another, while the other devices wait."""
_LOOK_S = 0.25
"""The longest time between two checks of a waiting packet, since the reason for its wait may have gone."""
_COMPARED, _COMPARE_S = 3, 0.05
"""The number of devices on whose reports the stations' clocks are compared, and the seconds between comparisons."""
_FEWEST = 3
"""The number of stations that fix a position. A device's first packet waits a while for this many."""
_FADING = 0.8
"""The factor by which ``Device.usual`` decays with each packet."""
_SECONDS = attrgetter("seconds")


class Overloaded(RunError):
    """A limit is reached. The report is sound, and a later one may be taken."""


@dataclass(eq=False, slots=True)
class Packet:
    device: "Device"
    seconds: float
    """The timestamp of the packet's first report or, once the packet is released, the median over its reports."""
    opened: float
    """When the first report arrived, by the service's clock."""
    filled: float = 0.0
    """When the latest report arrived, by the service's clock."""
    reports: dict[int, Report] = field(default_factory=dict)
    reckoned: np.ndarray | None = None


@dataclass(eq=False, slots=True)
class Device:
    name: str | int
    number: int
    """The device's number in order of first appearance, which decides its share, and so its tracker."""
    born: float
    seen: float = 0.0
    allowance: float = limits.PACKETS_A_SECOND
    waiting: list[Packet] = field(default_factory=list)
    """The packets that have not been released, in order of time."""
    links: Links = field(default_factory=dict)
    reckoning: Reckoning | None = None
    last: float = -math.inf
    """The timestamp of the last packet that was released."""
    opened: float = -math.inf
    filled: float = 0.0
    """``opened`` and ``filled`` are those of the last packet that was released."""
    usual: float = 2 * _FEWEST - 1
    """A decaying maximum of the number of stations that heard the device's packets."""
    was_behind: bool = False
    alarm: float = math.inf
    """When the device's first waiting packet is next checked."""


class Gatherer:
    """Groups a device's reports that lie within ``window`` seconds into packets, and releases those when they are due.

    A report that is up to ``gap`` seconds older than the device's last packet is dropped as late. An even older one may
    come from a clock that was set back. Devices are divided into ``shares``, one for each tracker, and take turns
    within their share.
    """

    def __init__(self, stations: int, deadline: float, window: float, gap: float, shares: int = 1) -> None:
        self._deadline, self._window, self._gap = deadline, window, max(gap, limits.WAIT_SECONDS)
        self.clocks, self.expected = Clocks(stations, deadline), stations
        """``expected`` is the number of stations whose reports make a packet complete."""
        self.devices = OrderedDict[str, Device]()
        """The devices by their keys, with the most recently heard one last."""
        self._turns = [OrderedDict[Device, float]() for _ in range(shares)]
        """For each share: the devices that have a packet due, and since when."""
        self._alarms: list[tuple[float, int, Device]] = []
        self._numbers, self._ties, self._compared = count(), count(), -math.inf
        self._offsets = [0.0] * stations
        self.waiting = self._bytes = 0
        self.late_packets: list[Packet] = []

    def add(self, report: Report, now: float) -> str:
        """Add a report, and return its outcome: "taken", "unheard", "repeated", "late" or "stuck".

        "stuck" means that the device's timestamp has stopped advancing.
        """
        station, outcome = report.station, "unheard"
        if station is not None:
            self.clocks.each[station].heard = now
        is_heard = report.readings or report.channel is not None
        if not (is_heard or report.move):
            return outcome
        device = self._device(report.device, now)
        # Several stations may relay the same odometry. Only equal times show that, so a wrong clock's rows are skipped.
        if report.move and (station is None or not self._offsets[station]):
            device.reckoning = device.reckoning or Reckoning()
            outcome = device.reckoning.add(report.seconds, report.move)
        if station is None or not is_heard:
            return outcome
        outcome = self._gather(device, station, report, now)
        if outcome != "taken" and not device.waiting and now - device.filled > SLOWEST_LINK_S + self._deadline:
            return "stuck" if outcome == "repeated" else outcome
        return outcome

    def tick(self, now: float) -> None:
        """Update the estimates of the stations' clocks, and queue the devices whose packets have become due."""
        self.clocks.tick(now)
        if now - self._compared >= _COMPARE_S:
            for device in islice(reversed(self.devices.values()), _COMPARED):
                if device.seen > self._compared:
                    self.clocks.compare(device.links, now)
            self._compared = now
            self._adopt_offsets(now)
        while self._alarms and self._alarms[0][0] <= now:
            alarm, _, device = heappop(self._alarms)
            if alarm == device.alarm:
                device.alarm = math.inf
                self._look_at(device, now)

    def ready(self, share: int, now: float, most: int) -> list[Packet]:
        """Release up to ``most`` due packets of this share. Its devices take turns, with one packet each."""
        found, turns = list[Packet](), self._turns[share]
        for _ in range(_TURNS):
            for device in [*islice(turns, most - len(found))]:
                since = turns.pop(device)
                if device.waiting and self._due(device) <= now and self._goes_on(packet := self._pop(device)):
                    found.append(packet)
                self._look_at(device, now, since)
        return found

    def due(self, share: int) -> int:
        """Return the number of devices in this share that have a packet due."""
        return len(self._turns[share])

    def forget(self, now: float) -> list[str]:
        """Drop the devices that have long been silent, and return their keys."""
        gone = []
        while self.devices and now - (device := next(iter(self.devices.values()))).seen > limits.IDLE_SECONDS:
            if device.waiting:
                break
            gone.append(self.devices.popitem(last=False)[0])
        return gone

    def _device(self, name: str | int, now: float) -> Device:
        if (device := self.devices.get(key := key_of(name))) is None:
            if len(self.devices) >= limits.DEVICES:
                raise Overloaded(f"The service follows {limits.DEVICES:,} devices, which is its limit.")
            device = self.devices[key] = Device(name, next(self._numbers), now, now)
        elif device.seen != now:
            earned = limits.PACKETS_A_SECOND * (now - device.seen)
            device.allowance, device.seen = min(limits.PACKETS_A_SECOND, device.allowance + earned), now
            self.devices.move_to_end(key)
        return device

    def _gather(self, device: Device, station: int, report: Report, now: float) -> str:
        """Put the report into a waiting packet of its device or into a new one, and return its outcome."""
        is_again = device.links.get(station, (None,))[0] == report.seconds
        if not is_again:
            device.links[station] = report.seconds, now
        report.seconds = seconds = report.seconds - self._offsets[station]
        waiting = device.waiting
        if waiting and waiting[-1].seconds == seconds and station not in waiting[-1].reports:
            return self._join(waiting[-1], station, report, now)
        place = bisect_left(waiting, seconds, key=_SECONDS)
        for packet in sorted(waiting[max(0, place - 1) : place + 1], key=lambda packet: abs(packet.seconds - seconds)):
            if abs(packet.seconds - seconds) > self._window:
                break
            if (before := packet.reports.get(station)) is None:
                return self._join(packet, station, report, now)
            against = before.readings.get("references"), report.readings.get("references")
            if before.seconds == seconds and (None in against or against[0] == against[1]):
                is_news = report.readings.keys() - before.readings.keys()
                before.readings = report.readings | before.readings
                return "taken" if is_news else "repeated"
        if is_again and seconds <= device.last + self._window:
            return "repeated"
        if seconds <= device.last + min(self._window, LEAST_LEAD_S):
            self.clocks.note(station, now - device.opened + device.last - seconds)
        if 0 <= device.last - seconds <= self._gap:
            return "late"
        self._admit(device, now)
        waiting.insert(place, packet := Packet(device, seconds, now))
        self.waiting += 1
        self._set_alarm(device, now + self._deadline)
        return self._join(packet, station, report, now)

    def _admit(self, device: Device, now: float) -> None:
        """Count a new packet against the device's rate limit. Raises ``Overloaded`` if any limit is reached."""
        if device.allowance < 1:
            raise Overloaded(f"{device.name!r} sends over {limits.PACKETS_A_SECOND:,} packets a second, the limit.")
        since = self._turns[device.number % len(self._turns)].get(device, now)
        is_behind = device.waiting and now - since > limits.BACKLOG_SECONDS
        is_behind = is_behind and now - self._due(device) > limits.BACKLOG_SECONDS
        if is_behind or self.waiting >= limits.WAITING_PACKETS or self._bytes >= limits.WAITING_BYTES:
            raise Overloaded("Packets come faster than they can be placed. Send fewer, or add nodes.")
        device.allowance -= 1

    def _join(self, packet: Packet, station: int, report: Report, now: float) -> str:
        packet.reports[station], packet.filled = report, now
        self._bytes += _size(report)
        if (lateness := now - packet.opened + packet.seconds - report.seconds) > self._deadline / 2:
            self.clocks.note(station, lateness)
        if len(packet.reports) >= self.expected:
            self._look_at(packet.device, now)
        return "taken"

    def _due(self, device: Device) -> float:
        """Return the time at which the device's first waiting packet may be released."""
        packet = device.waiting[0]
        if (heard := len(packet.reports)) >= self.expected:
            return packet.filled
        wait, is_young = self._deadline, packet.opened - device.born < limits.WAIT_SECONDS
        for b, own in self.clocks.waits.items():
            if own > wait and b not in packet.reports:
                link = device.links.get(b)
                wait = own if is_young or (link and packet.opened - link[1] < self._gap + own) else wait
        # A packet with few stations waits longer: only they may have flushed, or their clocks may be ahead.
        if 2 * heard < device.usual and not any(len(later.reports) > heard for later in device.waiting[1:_TURNS]):
            early = device.filled + packet.seconds - device.last + self._deadline - packet.opened
            wait = max(wait, SLOWEST_LINK_S if early == math.inf else min(early, limits.WAIT_SECONDS))
        return packet.opened + wait

    def _look_at(self, device: Device, now: float, since: float | None = None) -> None:
        """Queue the device if its first packet is due, and otherwise schedule the next check."""
        if not device.waiting:
            return
        if (due := self._due(device)) <= now:
            self._turns[device.number % len(self._turns)].setdefault(device, now if since is None else since)
        else:
            self._set_alarm(device, min(due, now + _LOOK_S))

    def _set_alarm(self, device: Device, alarm: float) -> None:
        if alarm < device.alarm:
            device.alarm = alarm
            heappush(self._alarms, (alarm, next(self._ties), device))

    def _adopt_offsets(self, now: float) -> None:
        """Take over the new clock offsets.

        If a station's offset jumps, its waiting reports are in the wrong packets, and are dropped.
        """
        before, self._offsets = self._offsets, [clock.offset for clock in self.clocks.each]
        leapt = [b for b, offset in enumerate(self._offsets) if abs(offset - before[b]) > self._window]
        for device in (device for device in (self.devices.values() if leapt else ()) if device.waiting):
            for packet in device.waiting:
                self._bytes -= sum(_size(packet.reports.pop(b)) for b in leapt if b in packet.reports)
            kept = [packet for packet in device.waiting if packet.reports]
            self.waiting, device.waiting = self.waiting - len(device.waiting) + len(kept), kept
            self._look_at(device, now)

    def _pop(self, device: Device) -> Packet:
        packet = device.waiting.pop(0)
        self.waiting, self._bytes = self.waiting - 1, self._bytes - sum(map(_size, packet.reports.values()))
        return packet

    def _goes_on(self, packet: Packet) -> bool:
        """Return whether the packet is released. If so, settle its time and odometry, and update its device.

        A packet that is older than the device's last is dropped as late. But a second such packet in a row, if many
        stations heard it, means that the clock was set back, and is released. So a report from the far future costs its
        own device two packets.
        """
        device, heard = packet.device, len(packet.reports)
        is_behind = packet.seconds < device.last - self._window
        if is_behind and not (device.was_behind and 2 * heard >= device.usual):
            device.was_behind = True
            self.late_packets.append(packet)
            return False
        middle = sorted(map(_SECONDS, packet.reports.values()))[heard // 2]
        device.last = packet.seconds = middle if is_behind else max(middle, device.last)
        usual = _FADING * device.usual if device.opened > -math.inf else 0
        device.opened, device.filled, device.was_behind = packet.opened, packet.filled, False
        device.usual = max(heard, usual)
        packet.reckoned = device.reckoning.at(packet.seconds) if device.reckoning else None
        return True


def _size(report: Report) -> int:
    """Return the report's size in bytes, with an estimate of Python's overhead."""
    return 512 if report.channel is None else 512 + report.channel.nbytes
