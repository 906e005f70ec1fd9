"""What people measured on the site: the anchors, and the stations' poses."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.errors import InputError


@dataclass(frozen=True)
class Anchors:
    """The samples whose positions were surveyed.

    Parameters
    ----------
    samples : (anchor,) of int
        Their numbers in the dataset, counted from 0.
    positions : (anchor, 2)
        Their x and y, as a rule in metres.
    z : (anchor,), optional
        The height of the device in the same unit, or NaN where it is unknown.
    floors : (anchor,), optional
        The number or the name of the floor.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> anchors = sk.Anchors(np.array([0, 40, 75]), np.array([[0.0, 0.0], [12.5, 0.0], [3.0, 8.0]]))
    >>> len(anchors)
    3
    """

    samples: np.ndarray
    positions: np.ndarray
    z: np.ndarray | None = field(default=None, kw_only=True)
    floors: np.ndarray | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, which: np.ndarray | slice) -> Self:
        z, floors = (None if values is None else values[which] for values in (self.z, self.floors))
        return replace(self, samples=self.samples[which], positions=self.positions[which], z=z, floors=floors)

    @property
    def places(self) -> np.ndarray:
        """The positions, with each floor shifted along x so that no two floors overlap."""
        if self.floors is None or not len(self):
            return self.positions
        return side_by_side(self.positions, np.unique(self.floors, return_inverse=True)[1])

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty((0, 2)))

    @classmethod
    def draw(cls, positions: np.ndarray, fraction: float, seed: int = 0) -> Self:
        """Survey a random share of the samples whose true position is known."""
        if not 0 < fraction < 1:
            raise InputError(f"The anchor fraction is {fraction}, but must lie between 0 and 1.")
        known = np.flatnonzero(np.isfinite(positions[:, :2]).all(axis=1))
        count = max(1, round(fraction * len(known)))
        samples = np.sort(np.random.default_rng(seed).permutation(known)[:count])
        z = np.asarray(positions[samples, 2], np.float64) if positions.shape[1] > 2 else None
        return cls(samples, np.asarray(positions[samples, :2], dtype=np.float64), z=z)


@dataclass(frozen=True)
class Poses:
    """Where the stations hang, in the frame and the unit of the anchors. Stations may be left out.

    Parameters
    ----------
    stations : (pose,) of int
        Their numbers in the dataset, counted from 0.
    positions : (pose, 3)
        Their x, y and z. An unknown z is NaN.
    facing_deg : (pose,)
        The direction of each array's front, anticlockwise from the x axis, or NaN where it is unknown.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> poses = sk.Poses(np.array([0, 2]), np.array([[0, 0, 2.5], [20, 0, np.nan]]), np.array([45, np.nan]))
    >>> poses.positions.shape
    (2, 3)
    """

    stations: np.ndarray
    positions: np.ndarray
    facing_deg: np.ndarray

    @classmethod
    def of(cls, poses: "Poses | ArrayLike", stations: int) -> "Poses":
        """Check poses for a dataset. An array has a row a station: x, y and perhaps z and facing_deg, or NaN."""
        if not isinstance(poses, Poses):
            table = np.ma.filled(np.ma.asarray(poses, np.float64), np.nan)
            if table.ndim != 2 or len(table) != stations or not 2 <= table.shape[1] <= 4:
                raise InputError(
                    f"The poses have shape {table.shape}, but need a row for each of the {stations} stations: x, y, "
                    "and perhaps z and facing_deg. Write NaN for what is unknown."
                )
            known = np.flatnonzero(~np.isnan(table).all(axis=1))
            table = _widened(table[known], 4)
            poses = Poses(known, table[:, :3], table[:, 3])
        numbers, facing = np.asarray(poses.stations), np.asarray(poses.facing_deg, np.float64)
        places = np.asarray(poses.positions, np.float64)
        if not (numbers.dtype.kind in "iu" and numbers.shape == facing.shape == places.shape[:-1] == (numbers.size,)):
            raise InputError("Poses need whole station numbers (pose,), positions (pose, 3) and facing_deg (pose,).")
        if places.shape[1] not in (2, 3) or not len(places):
            raise InputError(f"The poses have positions of shape {places.shape}, but need at least one x, y and z.")
        if len(set(numbers.tolist()) & set(range(stations))) < len(numbers):
            raise InputError(f"The poses must name each station at most once, by a number from 0 to {stations - 1}.")
        if (bad := np.isnan(places[:, :2]).any(axis=1) | np.isinf(places).any(axis=1) | np.isinf(facing)).any():
            raise InputError(f"The pose of station {numbers[bad][0]} lacks x or y, or holds infinity.")
        order = numbers.argsort()
        return cls(numbers[order].astype(np.int64), _widened(places[order], 3), facing[order])


def _widened(table: np.ndarray, columns: int) -> np.ndarray:
    return np.pad(table, ((0, 0), (0, columns - table.shape[1])), constant_values=np.nan)


def side_by_side(positions: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Shift positions along x by their floor numbers, so that places on different floors are far apart."""
    extent = (np.nanmax(positions, axis=0) - np.nanmin(positions, axis=0)).max()
    return positions + np.outer(floors, [2 * extent or 1, 0])
