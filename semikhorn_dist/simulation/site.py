"""A site as its file describes it. Lengths are in metres, and angles run anticlockwise from the x axis."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from semikhorn_dist.errors import InputError
from semikhorn_dist.readings import Table as Reading
from semikhorn_dist.settings import Checked
from semikhorn_dist.simulation.environments import MOST_SAMPLES, spelled

MOST_STATIONS = 1000
_MOST_ANTENNAS = 1024


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    return value


def _a_triple(value: Any) -> Any:
    if not hasattr(value, "__len__") or isinstance(value, str) or len(value) != 3:
        raise ValueError("Input should be an antenna's place [front, left, up], in a list of places")
    return value


def _a_pair(value: Any) -> Any:
    if not hasattr(value, "__len__") or isinstance(value, str) or len(value) != 2:
        raise ValueError("Input should be a point [x, y], in a list of points")
    return value


def _listed(value: Any) -> Any:
    return value.split("+") if isinstance(value, str) else value


Report = Literal["csi", "cir", Reading, "range_differences_m", "odometry"]
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Count = Annotated[int, BeforeValidator(_not_a_switch)]
Coordinate = Annotated[Number, Field(ge=-1e8, le=1e8)]
Corner = Annotated[tuple[Coordinate, Coordinate], BeforeValidator(_a_pair)]
Offset = Annotated[Number, Field(ge=-100, le=100)]
Place = Annotated[tuple[Offset, Offset, Offset], BeforeValidator(_a_triple)]
Outline = Annotated[tuple[Corner, ...], Field(min_length=3)]
Wall = Annotated[tuple[Corner, ...], Field(min_length=2)]


class Table(Checked):
    """A table of a site file."""

    model_config = ConfigDict(str_strip_whitespace=True)

    @classmethod
    def checked(cls, /, **values: Any) -> Self:
        """Build the table, or raise an :class:`InputError` that names the first bad value, however deep it lies."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            key, reason = ".".join(map(str, fault["loc"])), fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "missing":
                raise InputError(f"{key} is missing.") from None
            raise InputError(f"Bad value {key} = {fault['input']!r:.80}: {reason}.") from None

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """Leave the keys that are None out of the representation."""
        return ((name, value) for name, value in super().__repr_args__() if value is not None)

    def but(self, /, **changes: Any) -> Self:
        """A checked copy with other values."""
        return self.checked(**self.model_dump(exclude_unset=True) | changes)


class Mount(Table):
    """Where a station hangs, and its array."""

    x: Coordinate
    y: Coordinate
    z: Number = Field(default=2.0, ge=-1e4, le=1e4)
    """The station's height above the users' devices."""
    facing_deg: Number | None = Field(default=None, ge=-360, le=360)
    """The azimuth of the array's front. By default, the array faces the middle of the area."""
    tilt_deg: Number = Field(default=0.0, ge=-90, le=90)
    """The array's downward tilt."""
    antennas: str = "4"
    """The number of antennas in a line, or rows by columns as "2x4"."""
    spacing: Number = Field(default=0.5, gt=0, le=100)
    """The spacing of the antennas, in wavelengths."""
    front_to_back_db: Number = Field(default=20.0, ge=0, le=100)
    """The antennas' front-to-back ratio. It is 0 for antennas that hear all directions alike."""
    antenna_positions_m: tuple[Place, ...] | None = Field(default=None, min_length=1, max_length=_MOST_ANTENNAS)
    """Each antenna's place to the front, left and up, before the tilt. It replaces ``antennas`` and ``spacing``."""
    name: str | None = Field(default=None, min_length=1, max_length=128)
    """The station's name. By default it is "station" and its number."""

    @field_validator("antennas", mode="before")
    @classmethod
    def _spell(cls, value: Any) -> str:
        found = re.fullmatch(r"(?:([0-9]{1,9})[x×*])?([0-9]{1,9})", "".join(str(value).lower().split(" ")))
        if not found or re.search(r"\d\s+\d", str(value)):
            raise ValueError('Input should be a count, or rows by columns as "2x4"')
        rows, columns = int(found[1] or 1), int(found[2])
        if not 1 <= rows * columns <= _MOST_ANTENNAS:
            raise ValueError(f"An array has 1 to {_MOST_ANTENNAS} antennas")
        return f"{rows}x{columns}".removeprefix("1x")

    @property
    def grid(self) -> tuple[int, int]:
        """The array's numbers of rows and columns."""
        if self.antenna_positions_m:
            return 1, len(self.antenna_positions_m)
        rows, _, columns = self.antennas.rpartition("x")
        return int(rows or 1), int(columns)


class Hardware(Table):
    """The imperfections of the radios. Each error is a standard deviation."""

    phase_error_deg: Number = Field(default=0.0, ge=0, le=360)
    """A phase offset that is fixed for each antenna."""
    gain_error_db: Number = Field(default=0.0, ge=0, le=50)
    """A gain offset that is fixed for each antenna."""
    cable_error_ns: Number = Field(default=0.0, ge=0, le=1e6)
    """A delay that is fixed for each station."""
    clock_error_ns: Number = Field(default=20.0, ge=0, le=1e6)
    """A delay that is new for each sample."""
    synchronised: bool = True
    """Whether the stations share a clock, and so a sample's clock error."""
    power_error_db: Number = Field(default=0.0, ge=0, le=50)
    """An offset of the transmit power that is fixed for each device."""
    missed_pilots: Number = Field(default=0.0, ge=0, lt=1)
    """The share of links lost at random."""
    sensitivity_db: Number = Field(default=-10.0, ge=-300, le=300)
    """A link whose SNR per antenna and tone is lower is not heard."""

    isolation_db: Number | None = Field(default=None, ge=6, le=300)
    """The isolation between antennas half a wavelength apart.

    This key and those down to ``clock_drift_ns`` follow ``realism`` unless they are set.
    """
    antenna_error: Number | None = Field(default=None, ge=0, le=1)
    """The error of each antenna's position, in wavelengths."""
    ripple_db: Number | None = Field(default=None, ge=0, le=20)
    """The ripple of each antenna's gain over the band."""
    rolloff_db: Number | None = Field(default=None, ge=0, le=60)
    """The filter's loss at the band's edges."""
    antenna_delay_ns: Number | None = Field(default=None, ge=0, le=1e3)
    clock_jitter_ns: Number | None = Field(default=None, ge=0, le=1e6)
    """A delay that is new for each link."""
    clock_drift_ns: Number | None = Field(default=None, ge=0, le=1e6)
    """The drift of each station's clock, over minutes."""

    range_error_m: Number | None = Field(default=None, ge=0, le=1e4)
    """The noise of a reported range or time of arrival. Like that of angles and powers, it is new for each link.

    It comes on top of the bias that walls add.
    """
    angle_error_deg: Number | None = Field(default=None, ge=0, le=180)
    rssi_error_db: Number | None = Field(default=None, ge=0, le=50)
    odometry_error: Number | None = Field(default=None, ge=0, le=1)
    """The relative error of a device's distances and turns: one that lasts, and a fresh one in each metre or radian."""


class Site(Table):
    """A floor with its stations and its users, for :func:`simulate`. :func:`read_site` reads one from a site file.

    The parameters are the keys of such a file, and docs/simulation.md gives the meaning and the default of each.
    Lengths are in metres, and only ``area`` and ``stations`` are needed. ``site.but(snr_db=10)`` gives a changed copy.

    Parameters
    ----------
    area : (corner, 2)
        The corners of the floor, in order.
    stations : list of dict
        Each has ``x`` and ``y``, and may have ``z``, ``facing_deg``, ``antennas`` and more.
    walls, obstacles, outer_walls, wall_loss_db, reflection_loss_db, reflections
        The floor plan, and what it does to paths.
    scene, rays
        A scene of Sionna RT, which is traced in place of the walls.
    channel, clutter_density, clutter_height_m, clutter_size_m
        A scenario of 3GPP TR 38.901, in place of the walls.
    carrier_ghz, bandwidth_mhz, tones, snr_db, hardware, reports
        The radios, their flaws, and what they hand out.
    users, tracks, speed_m_s, interval_s, user_height_m, seed
        The number of samples, and how the devices walk.
    realism
        ``"ideal"`` or ``"typical"``. It gives a size to each of the following flaws that is not set.
    scattered_share, scatter_delay_ns, scatter_spread_deg, floor_loss_db, ceiling_m
        Dense multipath, and the echoes off the floor and the ceiling.
    blocked_share, body_loss_db, height_error_m, sway_m, paused_share
        The users' bodies, heights and gait.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> site = sk.Site(area=[[0, 0], [20, 0], [20, 10], [0, 10]], stations=[{"x": 1, "y": 1}, {"x": 19, "y": 9}])
    >>> sk.simulate(site.but(users=50)).stations[0].values.shape
    (50, 4, 32)
    """

    area: Outline
    """The corners of the floor, in order."""
    stations: tuple[Mount, ...] = Field(min_length=1, max_length=MOST_STATIONS)
    walls: tuple[Wall, ...] = ()
    """The walls, each a line through two or more points."""
    obstacles: tuple[Outline, ...] = ()
    """The outlines of places where no user goes. Their edges are walls."""
    outer_walls: bool = True
    """Whether the area's edges are walls."""
    wall_loss_db: Number = Field(default=20.0, ge=0, le=300)
    reflection_loss_db: Number = Field(default=6.0, ge=0, le=300)
    reflections: Count = Field(default=2, ge=0, le=6)
    """The most reflections that one path may have."""
    scene: str | None = Field(default=None, min_length=1)
    """A scene of Sionna RT or a Mitsuba file, whose paths are traced in place of those among the walls."""
    user_height_m: Number = Field(default=1.5, ge=-1e4, le=1e4)
    """The height of the users' devices above the floor, or their z in a traced ``scene``."""
    rays: Count = Field(default=20_000, ge=100, le=10_000_000)
    """The number of rays that Sionna shoots from each station to find its paths."""
    channel: Annotated[str, BeforeValidator(spelled)] | None = None
    """A scenario of 3GPP TR 38.901, such as "InF-DH", whose clusters are drawn in place of paths among walls."""
    clutter_density: Number | None = Field(default=None, gt=0, lt=1)
    """The share of a factory's floor that machines cover. This and the next two follow ``channel`` unless set."""
    clutter_height_m: Number | None = Field(default=None, gt=0, le=10)
    clutter_size_m: Number | None = Field(default=None, gt=0, le=100)

    carrier_ghz: Number = Field(default=3.5, ge=0.01, le=1000)
    bandwidth_mhz: Number = Field(default=100.0, ge=0.001, le=1e5)
    tones: Count = Field(default=32, ge=1, le=4096)
    snr_db: Number = Field(default=20.0, ge=-100, le=200)
    """The SNR per antenna and tone, in line of sight in front of an array, at the floor's typical range."""
    hardware: Hardware = Hardware()

    users: Count = Field(default=1000, ge=1, le=10_000_000)
    """The number of samples."""
    tracks: Count = Field(default=0, ge=0)
    """How many devices walk and share the samples. 0 scatters them."""
    speed_m_s: Number = Field(default=1.0, ge=0.001, le=100)
    interval_s: Number = Field(default=0.5, ge=1e-4, le=60)
    """The time between the samples of a device."""
    seed: Count = Field(default=0, ge=0, lt=2**32)

    realism: Literal["ideal", "typical"] = "ideal"
    """The preset that gives a value to each flaw of the site and its hardware that is None."""
    scattered_share: Number | None = Field(default=None, ge=0, lt=1)
    """The share of each link's power that arrives as dense multipath."""
    scatter_delay_ns: Number = Field(default=30.0, gt=0, le=1e5)
    """The mean delay of dense multipath after its specular path."""
    scatter_spread_deg: Number = Field(default=25.0, ge=0, le=360)
    """The standard deviation of dense multipath's azimuth around that of its specular path."""
    blocked_share: Number | None = Field(default=None, ge=0, le=1)
    """The share of all azimuths in which a user's body is in the way."""
    body_loss_db: Number = Field(default=12.0, ge=0, le=300)
    floor_loss_db: Number | None = Field(default=None, ge=0, le=300)
    """The loss of a reflection off the floor or the ceiling."""
    ceiling_m: Number | None = Field(default=None, gt=0, le=1e4)
    """The ceiling's height above the floor. By default it is a metre above the highest station if there are outer
    walls, and otherwise there is no ceiling.
    """
    height_error_m: Number | None = Field(default=None, ge=0, le=100)
    """The standard deviation of each device's height from ``user_height_m``."""
    sway_m: Number | None = Field(default=None, ge=0, le=100)
    """The standard deviation of a walker's offset from the shortest route."""
    paused_share: Number | None = Field(default=None, ge=0, lt=1)
    """The share of the time for which a walker stands still."""

    reports: Annotated[tuple[Report, ...], BeforeValidator(_listed), Field(min_length=1)] = ("csi",)
    """The kinds of data that the dataset holds: CSI, impulse responses, readings or odometry."""

    @field_validator("users")
    @classmethod
    def _fits_the_channel(cls, users: int, info: ValidationInfo) -> int:
        if info.data.get("channel") and users > MOST_SAMPLES:
            raise ValueError(
                f"With a channel of TR 38.901 the limit is {MOST_SAMPLES} samples, since its memory grows with their "
                "square. Take fewer, or give walls in place of the channel"
            )
        return users
