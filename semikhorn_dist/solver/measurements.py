"""What ``auto`` reads of each sample beside its dissimilarities."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from semikhorn_dist.solver.frame import Frame


@dataclass(frozen=True)
class Paths:
    """Each link's paths, strongest first. Arrays are (sample, station, path), NaN for what was not measured."""

    shares: np.ndarray
    """Of the link's power."""
    directions: np.ndarray
    """The phase step from one antenna to the next, over π."""
    lengths: np.ndarray
    """The delay times the speed of light, from the link's own clock."""
    direction_errors: np.ndarray
    length_errors: np.ndarray
    """What noise alone does to each."""

    def __getitem__(self, samples: np.ndarray | slice) -> "Paths":
        return Paths(*(values[samples] for values in vars(self).values()))

    def can_fix(self, stations: np.ndarray) -> bool:
        """Whether the stations of this mask measure enough to fix a position, if their poses are known."""
        aimed, timed = (np.isfinite(v[:, stations, :1]).any(axis=(0, 2)).sum() for v in (self.directions, self.lengths))
        return bool(aimed >= 2 or timed >= 3)


@dataclass(frozen=True)
class Measurements:
    paths: Paths
    descriptors: np.ndarray
    """(sample, station, descriptor), NaN where a link was not heard."""

    def __getitem__(self, samples: np.ndarray | slice) -> "Measurements":
        return Measurements(self.paths[samples], self.descriptors[samples])

    @classmethod
    def gather(cls, paths: list[dict[str, np.ndarray]], descriptors: list[np.ndarray]) -> Self:
        """From each station's own."""
        slots = max(found["shares"].shape[1] if "shares" in found else 0 for found in paths)
        samples, width = len(descriptors[0]), max(rows.shape[1] for rows in descriptors)
        joined = {field.name: np.full((samples, len(paths), slots), np.nan, np.float32) for field in fields(Paths)}
        described = np.zeros((samples, len(paths), width), np.float32)
        for b, (found, rows) in enumerate(zip(paths, descriptors, strict=True)):
            described[:, b, : rows.shape[1]] = rows
            for name in joined.keys() & found.keys():
                joined[name][:, b, : found[name].shape[1]] = found[name]
        return cls(Paths(**joined), described)


@dataclass(frozen=True)
class Hardware:
    """What the stations know of themselves, and what the user knows of them. Arrays are (station, ...)."""

    calibrated: np.ndarray
    """Whether the array was found to need no calibration."""
    periods_m: np.ndarray
    """Lengths repeat after this. NaN without tones."""
    cells_m: np.ndarray
    """The length that the band resolves."""
    poses: np.ndarray
    """x, y, the facing in radians and z; NaN where not given."""
    metre: float = 1.0
    """In the unit of the poses, as far as that is known."""

    def within(self, frame: Frame) -> "Hardware":
        poses = np.column_stack([frame.inward(self.poses[:, :2]), self.poses[:, 2], self.poses[:, 3] / frame.unit])
        return replace(self, poses=poses, metre=self.metre / frame.unit)
