"""What the links gave of each sample, and what is known of the stations."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from semikhorn_dist.evidence import KINDS
from semikhorn_dist.numerics.kernels import inlined
from semikhorn_dist.readings import COLUMNS, DIFFERENCE
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.station.paths.arrivals import first_slots

SPACINGS = (0.7, 0.85, 1.0, 1.2, 1.4, 1.6)
"""The antenna spacings, in half wavelengths, that are tried for an array that was not declared."""


class Timing(IntEnum):
    """What a station's lengths count from."""

    LEARNED = 0
    """Lengths are delays in CSI, if there are any. Whether stations share their clock has to be learned."""
    SHARED = 1
    """Lengths are times of arrival, on a clock that the stations share."""
    ABSOLUTE = 2
    """Lengths are two-way ranges, which count from the time of sending."""


class Path(NamedTuple):
    """One path, as kernels read it. NaN is what was not measured."""

    direction: float
    """The phase step from one antenna to the next, over π."""
    length: float
    """The delay times the speed of light, from the link's own clock."""
    direction_variance: float
    length_variance: float
    """The variances of direction and length that come from the station's noise alone."""
    share: float
    """The path's share of the link's power. NaN marks an empty slot."""
    odds: float
    """The likelihood ratio of the path's power: as a direct path against as clutter."""
    device_height: float
    """The height of the device above the users' level."""
    elevation: float
    """A panel's phase step from one row to the next, over π."""


DIRECTION, LENGTH, DIRECTION_VARIANCE, LENGTH_VARIANCE, SHARE, ODDS, DEVICE_HEIGHT, ELEVATION = range(len(Path._fields))


@inlined
def path_at(table: np.ndarray, row: int) -> Path:
    """Read one row of a (path, field) table as a :class:`Path`."""
    return Path(
        np.float64(table[row, DIRECTION]),
        np.float64(table[row, LENGTH]),
        np.float64(table[row, DIRECTION_VARIANCE]),
        np.float64(table[row, LENGTH_VARIANCE]),
        np.float64(table[row, SHARE]),
        np.float64(table[row, ODDS]),
        np.float64(table[row, DEVICE_HEIGHT]),
        np.float64(table[row, ELEVATION]),
    )


@dataclass(frozen=True)
class Paths:
    """Each link's paths, strongest first unless said otherwise. The properties are (sample, station, slot)."""

    values: np.ndarray
    """The (sample, station, slot, field) values, with the fields of :class:`Path`."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, samples: np.ndarray | slice) -> "Paths":
        return Paths(self.values[samples])

    @property
    def directions(self) -> np.ndarray:
        return self.values[..., DIRECTION]

    @property
    def lengths(self) -> np.ndarray:
        return self.values[..., LENGTH]

    @property
    def shares(self) -> np.ndarray:
        return self.values[..., SHARE]

    @property
    def found(self) -> np.ndarray:
        return self.shares > 0

    @property
    def table(self) -> np.ndarray:
        """The values as a contiguous (path, field) table, for kernels."""
        return np.ascontiguousarray(self.values).reshape(-1, len(Path._fields))

    def with_lengths(self, lengths: np.ndarray, scale: float = 1.0) -> "Paths":
        """Return a copy with these lengths times ``scale``. Their variances are scaled to match."""
        values = self.values.copy()
        values[..., LENGTH] = scale * lengths
        values[..., LENGTH_VARIANCE] *= scale**2
        return Paths(values)

    def at_heights(self, heights: np.ndarray) -> "Paths":
        """Return a copy in which the devices are at these (sample,) heights."""
        values = self.values.copy()
        values[..., DEVICE_HEIGHT] = heights[:, None, None]
        return Paths(values)

    def first_slots(self) -> np.ndarray:
        """Return the (sample, station, 1) slot of each link's first arrival."""
        return first_slots(self.lengths, self.shares)

    def first_arrivals(self) -> "Paths":
        """Return only the first arrival of each link."""
        return Paths(np.take_along_axis(self.values, self.first_slots()[..., None], axis=2))

    def by_arrival(self) -> "Paths":
        """Return the paths with each link's first arrival moved to the first slot."""
        order = np.argsort(np.arange(self.values.shape[2]) != self.first_slots(), axis=-1, kind="stable")
        return Paths(np.take_along_axis(self.values, order[..., None], axis=2))


@dataclass(frozen=True)
class Observations:
    paths: Paths
    """The paths, with lengths in metres, as the stations gave them."""
    descriptors: np.ndarray
    """The (sample, station, descriptor) compressed features, NaN for unheard links. The first is the log power."""
    readings: np.ndarray
    """The (sample, station, column) ranges, angles and other readings. Without any, there is no column."""

    def __getitem__(self, samples: np.ndarray | slice) -> "Observations":
        return Observations(self.paths[samples], self.descriptors[samples], self.readings[samples])

    def at(self, stations: np.ndarray) -> "Observations":
        """Return the observations of these stations alone, whose indices must ascend."""
        if len(stations) == self.descriptors.shape[1]:
            return self
        paths, *others = (each.take(stations, axis=1) for each in (self.paths.values, self.descriptors, self.readings))
        return Observations(Paths(paths), *others)

    @property
    def levels(self) -> np.ndarray:
        return self.descriptors[..., 0]

    @property
    def are_powers_alone(self) -> bool:
        return self.descriptors.shape[2] == 1 and not (self.paths.values.size or self.readings.size)

    @property
    def has_echoes(self) -> bool:
        """Whether the paths say more than the readings do."""
        return self.paths.values.shape[2] > bool(self.readings.size)

    def can_fix(self, stations: np.ndarray) -> bool:
        """Whether the stations of this mask measure enough to fix a position, if their poses are known."""
        measured = (self.levels[..., None],) if self.are_powers_alone else (self.paths.directions, self.paths.lengths)
        *aimed, others = (np.isfinite(values[:, stations, :1]).any(axis=(0, 2)).sum() for values in measured)
        # The kinds in the columns before ``DIFFERENCE`` are among the paths too, and have been counted above.
        columns = enumerate(COLUMNS[: self.readings.shape[2]])
        own = [c for c, name in columns if c >= DIFFERENCE and name in KINDS and KINDS[name].is_geometric]
        others += np.isfinite(self.readings[:, stations][..., own]).any(axis=(0, 2)).sum()
        return bool(
            sum(aimed) >= 2 or others >= 3 or (sum(aimed) and np.isfinite(self.readings[:, stations, :1]).any())
        )

    @property
    def signatures(self) -> np.ndarray:
        """A (sample,) number that tells samples apart, and depends neither on the order of stations nor on rounding."""
        directions = np.nansum(self.paths.directions[..., :1], axis=(1, 2), dtype=np.float64)
        return np.round(np.nansum(self.levels, axis=1, dtype=np.float64) + directions, 4)

    @classmethod
    def gather(cls, paths: list[dict[str, np.ndarray]], descriptors: list[np.ndarray]) -> Self:
        """Stack each station's own arrays of paths and descriptors, padded to a common size."""
        slots = max(found["shares"].shape[1] if "shares" in found else 0 for found in paths)
        samples, width = len(descriptors[0]), max(rows.shape[1] for rows in descriptors)
        values = np.full((samples, len(paths), slots, len(Path._fields)), np.nan, np.float32)
        described = np.zeros((samples, len(paths), width), np.float32)
        readings = np.full(
            (samples, len(paths), len(COLUMNS) * any("readings" in own for own in paths)), np.nan, np.float32
        )
        names = dict(enumerate(("directions", "lengths", "direction_errors", "length_errors", "shares")))
        names[ELEVATION] = "elevations"
        for b, (found, rows) in enumerate(zip(paths, descriptors, strict=True)):
            described[:, b, : rows.shape[1]] = rows
            if "readings" in found:
                readings[:, b, : found["readings"].shape[1]] = found["readings"]
            for column, name in names.items():
                if name in found:
                    values[:, b, : found[name].shape[1], column] = found[name]
        variances = values[..., DIRECTION_VARIANCE : LENGTH_VARIANCE + 1]
        variances[:] = np.fmax(variances, 0) ** 2
        values[..., ODDS], values[..., DEVICE_HEIGHT] = 1, 0
        return cls(Paths(values), described, readings)


@dataclass(frozen=True)
class Hardware:
    """What the stations know of themselves, and what the user knows of them. Arrays are (station, ...)."""

    calibrated: np.ndarray
    """Whether the array was shown to need no calibration."""
    spacings: np.ndarray
    """The antenna spacing in half wavelengths, along the axis of the directions. NaN unless the array was declared."""
    turns: np.ndarray
    """The angle from the array's left to the axis of the directions, in radians."""
    all_round: np.ndarray
    """Whether the array spans the level plane, as a circle does, and so has no back."""
    beams: np.ndarray
    """The array's resolution: the least difference of two directions that it separates. NaN without an array."""
    periods_m: np.ndarray
    """The period after which lengths repeat, in metres. NaN without tones."""
    cells_m: np.ndarray
    """The difference in length that the bandwidth resolves, in metres."""
    poses: np.ndarray
    """The given x, y, facing in radians and z. NaN where not given."""
    numbers: np.ndarray
    """The numbers by which the user knows the stations."""
    metre: float
    """The length of a metre in the unit of the poses."""
    is_unit_declared: bool
    guessed_spacing: float = 1.0
    """The spacing that is assumed for the arrays that were not declared, in half wavelengths."""
    timings: np.ndarray = field(default_factory=lambda: np.full(1, Timing.LEARNED))
    levels: np.ndarray = field(default_factory=lambda: np.zeros(1))
    """The logarithm of each station's median power, to which its observed levels are relative."""
    borrowed: np.ndarray = field(default_factory=lambda: np.zeros(1))
    """The share of the anchors that a station never heard, whose powers an update has imputed from other samples."""

    @property
    def expected_spacings(self) -> np.ndarray:
        return np.nan_to_num(self.spacings, nan=self.guessed_spacing)

    def at(self, stations: np.ndarray) -> "Hardware":
        arrays: dict[str, Any] = {k: v[stations] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def spaced(self, spacing: float) -> "Hardware":
        return replace(self, guessed_spacing=spacing)

    def within(self, frame: Frame) -> "Hardware":
        poses = np.column_stack([frame.inward(self.poses[:, :2]), self.poses[:, 2], self.poses[:, 3] / frame.unit])
        return replace(self, poses=poses, metre=self.metre / frame.unit)
