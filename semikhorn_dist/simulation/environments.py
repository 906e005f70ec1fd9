"""The scenarios of 3GPP TR 38.901 that a site's ``channel`` can name. docs/simulation.md has the sources."""

import difflib
import re
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

MOST_SAMPLES = 5000
"""The most samples, which take 5 GB. Sionna factors (sample, sample) matrices, so memory grows with the square."""


class ExcessDelay(NamedTuple):
    """Table 7.6.9-1: by how much the first cluster is later than a straight line, without a line of sight."""

    log_mean: float
    """The mean of log10(delay in seconds), which is Gaussian."""
    log_deviation: float
    correlation_m: float


class Clutter(NamedTuple):
    """The machines and racks of a factory."""

    density: float
    """The share of the floor that they cover."""
    height_m: float
    size_m: float


@dataclass(frozen=True)
class Environment:
    family: Literal["InF", "InH", "UMi", "UMa", "RMa"]
    variant: str
    """The variant as Sionna calls it. A factory's second letter says whether its stations are high or low."""
    excess: ExcessDelay
    reach_m: float
    """The longest link for which table 7.4.1-1 gives a path loss."""
    clutter: Clutter | None = None
    """A factory's default clutter: that of the standard's calibration, table 7.8-7."""
    mast_m: float = 0.0
    """Outdoors: the usual height of a station."""
    carriers_ghz: tuple[float, float] = (0.5, 100.0)

    @property
    def is_indoors(self) -> bool:
        return self.family in ("InF", "InH")


_SPARSE = Clutter(density=0.2, height_m=2.0, size_m=10.0)
_DENSE = Clutter(density=0.6, height_m=6.0, size_m=2.0)
ENVIRONMENTS = {
    "InF-SL": Environment("InF", "SL", ExcessDelay(-7.5, 0.4, 6), 600, _SPARSE),
    "InF-DL": Environment("InF", "DL", ExcessDelay(-7.5, 0.4, 6), 600, _DENSE),
    "InF-SH": Environment("InF", "SH", ExcessDelay(-7.5, 0.4, 11), 600, _SPARSE),
    "InF-DH": Environment("InF", "DH", ExcessDelay(-7.5, 0.4, 11), 600, _DENSE),
    "InF-HH": Environment("InF", "HH", ExcessDelay(-7.5, 0.4, 11), 600),
    "InH": Environment("InH", "open", ExcessDelay(-8.6, 0.1, 10), 150),
    "InH-Mixed": Environment("InH", "mixed", ExcessDelay(-8.6, 0.1, 10), 150),
    "UMi": Environment("UMi", "", ExcessDelay(-7.5, 0.5, 15), 5000, mast_m=10),
    "UMa": Environment("UMa", "", ExcessDelay(-7.4, 0.2, 50), 5000, mast_m=25),
    "RMa": Environment("RMa", "", ExcessDelay(-8.33, 0.26, 50), 5000, mast_m=35, carriers_ghz=(0.5, 30.0)),
}
_OTHER_NAMES = {"InH-Open": "InH", "InH-Office": "InH", "UMi-Street Canyon": "UMi"}


def spelled(name: Any) -> str:
    """The scenario's name as the table has it, whatever its case and its dashes."""
    known = {_letters(other): own for other, own in ({own: own for own in ENVIRONMENTS} | _OTHER_NAMES).items()}
    if (typed := _letters(str(name))) in known:
        return known[typed]
    close = difflib.get_close_matches(typed, known, n=1)
    hint = f" Did you mean {known[close[0]]!r}?" if close else ""
    raise ValueError(f"There is no such scenario of TR 38.901 here.{hint} They are {', '.join(ENVIRONMENTS)}")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
