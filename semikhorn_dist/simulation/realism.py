"""The size of each flaw that a site file leaves to ``realism``. docs/simulation.md has the sources."""

from dataclasses import dataclass, fields
from typing import Self

from semikhorn_dist.simulation.site import Site

NOTHING_DB = 300.0
FLATTERS = (
    "This site is ideal, with mirrors for walls and flawless radios. That flatters, often tenfold. With "
    'realism = "typical" at the top of the site file, the figures are nearer to those of a building.'
)
_TYPICAL = {
    "scattered_share": 0.45,
    "blocked_share": 0.25,
    "floor_loss_db": 8.0,
    "height_error_m": 0.4,
    "sway_m": 0.5,
    "paused_share": 0.1,
    "isolation_db": 18.0,
    "antenna_error": 0.01,
    "ripple_db": 1.0,
    "rolloff_db": 3.0,
    "antenna_delay_ns": 0.3,
    "clock_jitter_ns": 0.5,
    "clock_drift_ns": 4.0,
}


@dataclass(frozen=True)
class Flaws:
    """The keys of :class:`Site` and :class:`Hardware` of the same names. The defaults are ideal."""

    scattered_share: float = 0.0
    blocked_share: float = 0.0
    floor_loss_db: float = NOTHING_DB
    height_error_m: float = 0.0
    sway_m: float = 0.0
    paused_share: float = 0.0
    isolation_db: float = NOTHING_DB
    antenna_error: float = 0.0
    ripple_db: float = 0.0
    rolloff_db: float = 0.0
    antenna_delay_ns: float = 0.0
    clock_jitter_ns: float = 0.0
    clock_drift_ns: float = 0.0

    @classmethod
    def of(cls, site: Site) -> Self:
        keys = vars(site) | vars(site.hardware)
        given = {field.name: keys[field.name] for field in fields(cls) if keys[field.name] is not None}
        typical = _TYPICAL if site.realism == "typical" else {}
        # A scenario of TR 38.901 has all its echoes and its dense multipath in its clusters.
        modelled = {"scattered_share": 0.0, "floor_loss_db": NOTHING_DB} if site.channel else {}
        return cls(**typical | given | modelled)


def is_ideal(site: Site) -> bool:
    return not site.channel and Flaws.of(site) == Flaws()
