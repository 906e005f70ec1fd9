"""What the service counts, for Prometheus."""

from collections.abc import Callable
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self, devices: Callable[[], float], waiting: Callable[[], float]) -> None:
        self.registry = CollectorRegistry()
        own: dict[str, Any] = {"namespace": "semikhorn", "registry": self.registry}
        self.reports = Counter("reports", "Reports: taken, repeated, late, bad or refused.", ["outcome"], **own)
        self.packets = Counter("packets", "Packets: placed, unplaced or late.", ["outcome"], **own)
        self.latency = Histogram("latency_seconds", "From a packet's first report to its position.", **own)
        Gauge("devices", "Devices that are followed.", **own).set_function(devices)
        Gauge("waiting_packets", "Packets that wait for reports, or for their turn.", **own).set_function(waiting)
        ProcessCollector(registry=self.registry)
