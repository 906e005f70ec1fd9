"""What the links gave of each sample, and what is known of the stations."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from semikhorn_dist.numerics.kernels import inlined
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.options import NOISE


class Path(NamedTuple):
    """One path, as kernels read it. NaN is what was not measured."""

    direction: float
    """The phase step from one antenna to the next, over π."""
    length: float
    """The delay times the speed of light, from the link's own clock."""
    direction_variance: float
    length_variance: float
    """What the station's noise alone does to each."""
    share: float
    """Of the link's power. NaN marks an empty slot."""


DIRECTION, LENGTH, DIRECTION_VARIANCE, LENGTH_VARIANCE, SHARE = range(len(Path._fields))


@inlined
def path_at(table: np.ndarray, row: int) -> Path:
    """From a (path, field) table."""
    return Path(
        np.float64(table[row, DIRECTION]),
        np.float64(table[row, LENGTH]),
        np.float64(table[row, DIRECTION_VARIANCE]),
        np.float64(table[row, LENGTH_VARIANCE]),
        np.float64(table[row, SHARE]),
    )


@dataclass(frozen=True)
class Paths:
    """Each link's paths, strongest first. The properties are (sample, station, slot)."""

    values: np.ndarray
    """(sample, station, slot, field of :class:`Path`)."""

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
        """(path, field), for kernels."""
        return np.ascontiguousarray(self.values).reshape(-1, len(Path._fields))

    def with_lengths(self, lengths: np.ndarray, scale: float = 1.0) -> "Paths":
        """With these lengths, times ``scale``."""
        values = self.values.copy()
        values[..., LENGTH] = scale * lengths
        values[..., LENGTH_VARIANCE] *= scale**2
        return Paths(values)

    def first_slots(self) -> np.ndarray:
        """(sample, station, 1): the earliest path that is not faint; the strongest, where there are no lengths."""
        clear = (self.shares >= NOISE.faint_share * self.shares[..., :1]) & np.isfinite(self.lengths)
        return np.where(clear, self.lengths, np.inf).argmin(axis=-1, keepdims=True)

    def first_arrivals(self) -> "Paths":
        """Those paths alone."""
        return Paths(np.take_along_axis(self.values, self.first_slots()[..., None], axis=2))

    def can_fix(self, stations: np.ndarray) -> bool:
        """Whether the stations of this mask measure enough to fix a position, if their poses are known."""
        aimed, timed = (np.isfinite(v[:, stations, :1]).any(axis=(0, 2)).sum() for v in (self.directions, self.lengths))
        return bool(aimed >= 2 or timed >= 3)


@dataclass(frozen=True)
class Observations:
    paths: Paths
    """With lengths in metres, as the stations gave them."""
    descriptors: np.ndarray
    """(sample, station, descriptor), NaN where a link was not heard. The first is the logarithm of the power."""

    def __getitem__(self, samples: np.ndarray | slice) -> "Observations":
        return Observations(self.paths[samples], self.descriptors[samples])

    @property
    def levels(self) -> np.ndarray:
        return self.descriptors[..., 0]

    @property
    def signatures(self) -> np.ndarray:
        """(sample,): a number that tells samples apart, and that neither the order of stations nor rounding moves."""
        directions = np.nansum(self.paths.directions[..., :1], axis=(1, 2), dtype=np.float64)
        return np.round(np.nansum(self.levels, axis=1, dtype=np.float64) + directions, 4)

    @classmethod
    def gather(cls, paths: list[dict[str, np.ndarray]], descriptors: list[np.ndarray]) -> Self:
        """From each station's own arrays."""
        slots = max(found["shares"].shape[1] if "shares" in found else 0 for found in paths)
        samples, width = len(descriptors[0]), max(rows.shape[1] for rows in descriptors)
        values = np.full((samples, len(paths), slots, len(Path._fields)), np.nan, np.float32)
        described = np.zeros((samples, len(paths), width), np.float32)
        names = ("directions", "lengths", "direction_errors", "length_errors", "shares")
        for b, (found, rows) in enumerate(zip(paths, descriptors, strict=True)):
            described[:, b, : rows.shape[1]] = rows
            for field, name in enumerate(names):
                if name in found:
                    values[:, b, : found[name].shape[1], field] = found[name]
        variances = values[..., DIRECTION_VARIANCE : LENGTH_VARIANCE + 1]
        variances[:] = np.fmax(NOISE.bound_margin * variances, 0) ** 2
        return cls(Paths(values), described)


@dataclass(frozen=True)
class Hardware:
    """What the stations know of themselves, and what the user knows of them. Arrays are (station, ...)."""

    calibrated: np.ndarray
    """Whether the array was shown to need no calibration."""
    periods_m: np.ndarray
    """Lengths repeat after this. NaN without tones."""
    cells_m: np.ndarray
    """The length that the band resolves."""
    poses: np.ndarray
    """x, y, the facing in radians and z; NaN where not given."""
    numbers: np.ndarray
    """By which the user knows them."""
    metre: float
    """In the unit of the poses."""
    is_unit_declared: bool

    def within(self, frame: Frame) -> "Hardware":
        poses = np.column_stack([frame.inward(self.poses[:, :2]), self.poses[:, 2], self.poses[:, 3] / frame.unit])
        return replace(self, poses=poses, metre=self.metre / frame.unit)
