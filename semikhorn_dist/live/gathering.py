"""Fusion's first step: a packet's reports are gathered until all stations have told, or a deadline has passed."""

from bisect import bisect_left
from collections import OrderedDict
from dataclasses import dataclass, field
from itertools import count

from semikhorn_dist.errors import RunError
from semikhorn_dist.live import limits
from semikhorn_dist.live.reports import Report


class Overloaded(RunError):
    """A limit is reached. The report is sound, and a later one may be taken."""


@dataclass(eq=False)
class Packet:
    device: "Device"
    seconds: float
    opened: float
    """When its first report came, by the service's clock."""
    reports: dict[int, Report] = field(default_factory=dict)


@dataclass(eq=False)
class Device:
    name: str | int
    number: int
    """In the order of their coming, by which they are shared out."""
    seen: float
    allowance: float = limits.PACKETS_A_SECOND
    waiting: list[Packet] = field(default_factory=list)
    """In the order of their times."""
    last: float = -float("inf")
    """The time of the last packet that went on, and how many stations heard it."""
    last_heard: int = 0
    was_behind: bool = False


class Gatherer:
    """Reports of a device within ``window`` seconds are one packet's. Its track ends at a ``gap`` of so many."""

    def __init__(self, deadline: float, window: float, gap: float) -> None:
        self._deadline, self._window, self._gap, self._numbers = deadline, window, gap, count()
        self.devices = OrderedDict[str, Device]()
        """The one that was heard last comes last."""
        self._busy = OrderedDict[Device, None]()
        self.waiting = self._bytes = self.late_packets = 0

    def add(self, report: Report, now: float) -> str:
        """Returns what became of it: "taken", "repeated" or "late"."""
        device, seconds = self._device(report.device, now), report.seconds
        place = bisect_left(device.waiting, seconds, key=lambda packet: packet.seconds)
        near = sorted(device.waiting[max(0, place - 1) : place + 1], key=lambda packet: abs(packet.seconds - seconds))
        for packet in (packet for packet in near if abs(packet.seconds - seconds) <= self._window):
            if (before := packet.reports.get(report.station)) is None:
                return self._join(packet, report)
            if before.seconds == seconds:
                is_news = report.readings.keys() - before.readings.keys()
                before.readings = report.readings | before.readings
                return "taken" if is_news else "repeated"
        if 0 <= device.last - seconds <= self._gap:
            return "late"
        self._admit(device, now)
        device.waiting.insert(place, packet := Packet(device, seconds, now))
        self._busy[device], self.waiting = None, self.waiting + 1
        return self._join(packet, report)

    def ready(self, now: float, stations: int, most: int) -> list[Packet]:
        """At most so many packets, of which the devices give one in turn. Each expects so many ``stations``."""
        found, turn = list[Packet](), [*self._busy]
        while turn and len(found) < most:
            devices, turn = turn, []
            for device in devices:
                first = device.waiting[0]
                if len(found) < most and (len(first.reports) >= stations or now - first.opened >= self._deadline):
                    found += [first] * self._goes_on(self._pop(device))
                    turn += [device] * bool(device.waiting)
        return found

    def forget(self, now: float) -> list[str]:
        """The devices that have long been silent."""
        gone = []
        while self.devices and now - (device := next(iter(self.devices.values()))).seen > limits.IDLE_SECONDS:
            if device.waiting:
                break
            gone.append(self.devices.popitem(last=False)[0])
        return gone

    def _device(self, name: str | int, now: float) -> Device:
        if (device := self.devices.get(key := str(name))) is None:
            if len(self.devices) >= limits.DEVICES:
                raise Overloaded(f"The service follows {limits.DEVICES:,} devices, which is its limit.")
            device = self.devices[key] = Device(name, next(self._numbers), now)
        device.allowance = min(
            limits.PACKETS_A_SECOND, device.allowance + limits.PACKETS_A_SECOND * (now - device.seen)
        )
        device.seen = now
        self.devices.move_to_end(key)
        return device

    def _admit(self, device: Device, now: float) -> None:
        if device.allowance < 1:
            raise Overloaded(f"The device sends over {limits.PACKETS_A_SECOND:,} packets a second, which is the limit.")
        is_behind = device.waiting and now - device.waiting[0].opened > self._deadline + limits.BACKLOG_SECONDS
        if is_behind or self.waiting >= limits.WAITING_PACKETS or self._bytes >= limits.WAITING_BYTES:
            raise Overloaded("Packets come faster than they can be placed. Send fewer, or add nodes.")
        device.allowance -= 1

    def _join(self, packet: Packet, report: Report) -> str:
        packet.reports[report.station] = report
        self._bytes += _size(report)
        return "taken"

    def _pop(self, device: Device) -> Packet:
        packet = device.waiting.pop(0)
        self.waiting, self._bytes = self.waiting - 1, self._bytes - sum(map(_size, packet.reports.values()))
        del self._busy[device]
        if device.waiting:
            self._busy[device] = None
        return packet

    def _goes_on(self, packet: Packet) -> bool:
        """One from before the device's last is late. Of two in a row that many stations heard, the clock was set back.

        So a report from the far future costs its own device two packets.
        """
        device = packet.device
        is_behind = packet.seconds <= device.last
        if is_behind and not (device.was_behind and 2 * len(packet.reports) >= device.last_heard):
            device.was_behind, self.late_packets = True, self.late_packets + 1
            return False
        device.last, device.last_heard, device.was_behind = packet.seconds, len(packet.reports), False
        return True


def _size(report: Report) -> int:
    """In bytes, with about what Python adds."""
    return 512 + (0 if report.channel is None else report.channel.nbytes)
