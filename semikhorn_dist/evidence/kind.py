"""The definition of a kind of reading, which the importers, the store, the service and the solver all use.

With w the vector from a station to a device (a "way" in the code), a reading is

    equation(w) + the station's scale · equation(w) + the station's offset + the device's offset + noise

minus the same expression for the reference station, if the kind has one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.evidence.terms import Noise

LIGHT_M_PER_S = 299_792_458.0
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
LENGTHS = METRES | {name: LIGHT_M_PER_S * seconds for name, seconds in SECONDS.items()}
"""Metres per unit of length. A length may also be given as the time in which light covers it."""
DEGREES = {"deg": 1.0, "rad": 180 / np.pi}

Equation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A measurement model. It maps (3, ...) vectors from station to device, in metres along the array's front, left and up,
to the predicted values and their (3, ...) gradients."""


@dataclass(frozen=True, eq=False)
class Kind:
    table: str
    """The name of the kind's (sample, station) table, which ends in its unit."""
    plural: str
    """What its readings are called in a sentence."""
    headings: tuple[str, ...]
    """The names of its column in a log, without a unit. The first that a header holds is taken."""
    units: Mapping[str, float]
    """For each unit that a log may use, the factor that converts it to the table's unit."""
    largest: float
    """The largest plausible value, in the table's unit. A larger one is a sentinel, or has another unit."""
    equation: Equation
    noise: float
    """The usual error of a reading, in the equation's unit, as are the deviations below."""
    offset: float
    """The prior standard deviation of the offset that all stations have in common."""
    scale: float
    """The prior standard deviation of the scale error that all stations have in common."""
    distortion: Equation | None = None
    """What the scale multiplies, if that is not the equation itself."""
    factor: float = 1.0
    """The factor that converts the table's unit to the equation's."""
    device: Noise | None = None
    """The prior of each device's own offset, if the kind has one."""
    is_length: bool = False
    is_angle: bool = False
    """Whether the reading is an angle, which wraps after a full turn and may run clockwise or anticlockwise."""
    goes_round: bool = False
    """Whether it is an angle in degrees whose values fill the circle, so that 359 lies beside 0."""
    has_clock: bool = False
    """Whether all readings of a sample share an unknown offset, such as the time of sending."""
    has_reference: bool = False
    """Whether the reading is a difference from a reference station's. A dataset may hold one such kind."""

    @property
    def name(self) -> str:
        return self.table.rpartition("_")[0]

    @property
    def unit(self) -> str:
        return self.table.rpartition("_")[2]

    @property
    def column(self) -> str:
        """Its usual heading in a log, and its key in a live report."""
        return f"{self.headings[0]}_{self.unit}"

    @property
    def needs_other_stations(self) -> bool:
        """Whether one station's reading says nothing by itself."""
        return self.has_clock or self.has_reference

    @property
    def is_geometric(self) -> bool:
        """Whether it says where a device is before anything is learned of the stations."""
        return self.is_length or self.is_angle

    @property
    def is_late(self) -> bool:
        """Whether detours make it too large more often than too small."""
        return self.is_length and not self.has_reference

    @property
    def is_distance(self) -> bool:
        return self.is_late and not self.has_clock


def distance(ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths of (3, ...) vectors, and their gradients. The least is 1 cm, the size of an antenna."""
    lengths = np.sqrt(np.square(ways).sum(axis=0) + 1e-4)
    return lengths, ways / lengths
