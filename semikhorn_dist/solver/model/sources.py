"""Sources: the points from which a station's paths seem to be heard.

The first source of a station is the station itself. The others are virtual anchors: its mirror images in walls, and
edges that scatter. From a source, a sample at the offset d = (dx, dy, height ∓ the device's) has

    direction = spacing · (dx cos azimuth + dy sin azimuth) / |d| + shift        length = |d| + delay + the link's clock

The azimuth is that of the array's axis, and the spacing is in half wavelengths. The shift is what calibration cannot
tell from a direction, and the delay is the cable's. An image has its station's spacing and shift. The paths of an
edge all arrive from one direction: it has no spacing, its shift is that direction, and its delay includes the way on
to the station.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from semikhorn_dist.constants import NOISE
from semikhorn_dist.numerics.kernels import inlined

POSE = ("x", "y", "height", "azimuth", "spacing", "shift", "delay")
X, Y, HEIGHT, AZIMUTH, SPACING, SHIFT, DELAY = range(len(POSE))
Real = TypeVar("Real", float, np.ndarray)
"""A scalar in compiled kernels, and an array that broadcasts elsewhere. The equations take both."""


class SourceKind(IntEnum):
    STATION = 0
    IMAGE = 1
    EDGE = 2


class Source(NamedTuple, Generic[Real]):
    """One source, or arrays of sources, in the form that the equations take."""

    x: Real
    y: Real
    height: Real
    cos: Real
    sin: Real
    spacing: Real
    shift: Real
    delay: Real
    direction_noise: Real
    length_noise: Real
    lateness: Real
    upright: Real


class View(NamedTuple, Generic[Real]):
    """The direction and length that a source predicts for a sample, and their gradients by the sample's position."""

    direction: Real
    length: Real
    direction_x: Real
    direction_y: Real
    length_x: Real
    length_y: Real


@inlined
def observe(source: Source[Real], x: Real, y: Real, z: Real) -> View[Real]:
    dx, dy, dz = x - source.x, y - source.y, source.height - source.upright * z
    distance = np.sqrt(dx * dx + dy * dy + dz * dz + 1e-12)
    inverse = 1 / distance
    along_x, along_y = dx * inverse, dy * inverse
    cosine, turn = along_x * source.cos + along_y * source.sin, source.spacing * inverse
    return View(
        source.spacing * cosine + source.shift,
        distance + source.delay,
        turn * (source.cos - cosine * along_x),
        turn * (source.sin - cosine * along_y),
        along_x,
        along_y,
    )


@inlined
def pose_gradients(source: Source[float], view: View[float], z: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the gradients of the view's direction and of its length by the fields of ``POSE``."""
    inverse = 1 / (view.length - source.delay)
    cosine, up = view.length_x * source.cos + view.length_y * source.sin, (source.height - source.upright * z) * inverse
    by_height = -source.spacing * cosine * up * inverse
    by_azimuth = source.spacing * (view.length_y * source.cos - view.length_x * source.sin)
    return (
        (-view.direction_x, -view.direction_y, by_height, by_azimuth, cosine, 1.0, 0.0),
        (-view.length_x, -view.length_y, up, 0.0, 0.0, 0.0, 1.0),
    )


@inlined
def wrap(difference: Real) -> Real:
    """Wrap a difference of directions into [-1, 1], since directions repeat with period 2."""
    return difference - 2 * np.rint(difference / 2)


@inlined
def source_at(table: np.ndarray, n: int) -> Source[float]:
    """Read row ``n`` of :attr:`Sources.table` as a :class:`Source`."""
    t = table
    return Source(
        t[n, 0], t[n, 1], t[n, 2], t[n, 3], t[n, 4], t[n, 5], t[n, 6], t[n, 7], t[n, 8], t[n, 9], t[n, 10], t[n, 11]
    )


@dataclass(frozen=True)
class Sources:
    """A set of sources, as arrays. In a map they are sorted by station, and each station's own source comes first."""

    stations: np.ndarray
    kinds: np.ndarray
    poses: np.ndarray
    """The (source, field) poses, with the fields of ``POSE``."""
    noise: np.ndarray
    """The (source, 2) scales of the errors of direction and of length, beyond a path's own variance."""
    inverted: np.ndarray
    """Whether each source lies below the users, as an image in the floor does. Its height is then a depth."""

    @classmethod
    def of(
        cls, count: int, station: int = 0, kind: SourceKind = SourceKind.STATION, **fields: float | np.ndarray
    ) -> Self:
        """Make ``count`` sources from fields of ``POSE``, ``direction_noise`` and ``length_noise``. The rest are 0."""
        values = np.zeros((count, len(POSE) + 2))
        for name, value in fields.items():
            values[:, (*POSE, "direction_noise", "length_noise").index(name)] = value
        poses, noise = values[:, :-2].copy(), values[:, -2:].copy()
        return cls(np.full(count, station), np.full(count, kind), poses, noise, np.zeros(count, bool))

    @classmethod
    def joined(cls, *parts: "Sources") -> "Sources":
        """Concatenate sets of sources, sorted by station and otherwise in the order given."""
        columns = zip(*(part._columns for part in (cls.of(0), *parts)), strict=True)
        whole = cls(*map(np.concatenate, columns))
        return whole[np.argsort(whole.stations, kind="stable")]

    def __len__(self) -> int:
        return len(self.stations)

    def __getitem__(self, which: np.ndarray | list[Any] | slice) -> "Sources":
        return Sources(*(column[which] for column in self._columns))

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.stations, self.kinds, self.poses, self.noise, self.inverted

    def with_field(self, field: int, values: float | np.ndarray) -> "Sources":
        return replace(self, poses=np.where(np.arange(len(POSE)) == field, np.reshape(values, (-1, 1)), self.poses))

    @property
    def own(self) -> np.ndarray:
        """The (source,) index of the source that is the station itself, for each source's station."""
        return np.searchsorted(self.stations, self.stations)

    @property
    def is_aimed(self) -> np.ndarray:
        """Whether each source's direction varies with the position.

        False for an edge, or a station with one antenna.
        """
        return self.poses[:, SPACING] != 0

    @cached_property
    def table(self) -> np.ndarray:
        """The sources as a (source, field of :class:`Source`) table, for kernels."""
        table = np.empty((len(self), len(Source._fields)))
        table[:, :3], table[:, 5:8], table[:, 8:10] = self.poses[:, :AZIMUTH], self.poses[:, SPACING:], self.noise
        table[:, 3], table[:, 4] = np.cos(self.poses[:, AZIMUTH]), np.sin(self.poses[:, AZIMUTH])
        table[:, 10], table[:, 11] = NOISE.lateness, np.where(self.inverted, -1, 1)
        return table

    def view(self, positions: np.ndarray) -> View[np.ndarray]:
        """Predict directions and lengths at (..., source or 1, 2) positions on the users' level."""
        return observe(Source(*self.table.T), positions[..., 0], positions[..., 1], np.zeros(1))
