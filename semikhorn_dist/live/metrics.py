"""What the service counts, for Prometheus."""

from collections.abc import Callable
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self, devices: Callable[[], float], waiting: Callable[[], float]) -> None:
        self.registry = CollectorRegistry()
        own: dict[str, Any] = {"namespace": "semikhorn", "registry": self.registry}
        outcomes = "taken", "repeated", "late", "bad", "refused", "unheard", "unknown", "stuck"
        self.reports = _by_outcome("reports", outcomes, own)
        self.packets = _by_outcome("packets", ("placed", "unplaced", "late"), own)
        self.latency = Histogram("latency_seconds", "From a packet's first report to its position.", **own)
        Gauge("devices", "Devices that are followed.", **own).set_function(devices)
        Gauge("waiting_packets", "Packets that wait for reports, or for their turn.", **own).set_function(waiting)
        ProcessCollector(registry=self.registry)


def _by_outcome(name: str, outcomes: tuple[str, ...], options: dict[str, Any]) -> Counter:
    """Return a counter with a series at 0 for each outcome. Prometheus would miss the first increase of a later one."""
    counter = Counter(name, f"{name.capitalize()} by outcome: {', '.join(outcomes)}.", ["outcome"], **options)
    for outcome in outcomes:
        counter.labels(outcome)
    return counter
