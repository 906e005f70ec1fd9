"""The flags that give each station's fronthaul a rate and a delay."""

import math

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import for_each_station
from semikhorn_dist.jobs.traffic import Fronthaul

_SLOWEST_MBIT = 1e-6


def read_fronthaul(link_mbit: str | None, link_delay_ms: str | None, stations: int) -> Fronthaul | None:
    """Parse the two flags; None if neither is given. The rate is infinite by default, and the delay 0."""
    if link_mbit is None and link_delay_ms is None:
        return None
    rates = for_each_station("inf" if link_mbit is None else link_mbit, stations, "--link-mbit", float, "10")
    delays = for_each_station("0" if link_delay_ms is None else link_delay_ms, stations, "--link-delay-ms", float, "5")
    if not all(rate >= _SLOWEST_MBIT for rate in rates):
        raise InputError(
            f"--link-mbit is {link_mbit!r}, but a rate must be at least {_SLOWEST_MBIT:f}: a bit a second."
        )
    if not all(0 <= delay < math.inf for delay in delays):
        raise InputError(f"--link-delay-ms is {link_delay_ms!r}, but a delay must be finite and at least 0.")
    return Fronthaul(tuple(rates), tuple(delays))
