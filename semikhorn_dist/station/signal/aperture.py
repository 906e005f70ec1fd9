"""The geometry of an antenna array, reduced to the axes along which it resolves directions.

A plane wave reaches an antenna with the phase π · Σ direction · place, summed over the array's axes: one for a row, two
for a panel or a circle. Along an axis on which the antennas stand evenly, places count in steps from one antenna to
the next, and directions repeat with period 2. Along any other they count in half wavelengths.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from semikhorn_dist.data import StationData

_LEFT_FRONT_UP = np.eye(3)[[1, 0, 2]]
_TOLERANCE = 0.1
"""The distance in half wavelengths within which an antenna counts as in line. Its phase is then off by under 18°."""
_SPARSEST = 4
"""The most resolvable directions per antenna. With more, side lobes pass for paths, and the positions are ignored."""


@dataclass(frozen=True)
class Aperture:
    places: np.ndarray
    """The antennas' (antenna, axis) coordinates, centred on 0."""
    axes: np.ndarray
    """The (axis, 3) unit vectors of the axes, as front, left and up. The first is horizontal if any is."""
    steps: np.ndarray
    """The (axis,) antenna spacings in half wavelengths, or NaN along an axis with uneven spacing."""
    is_declared: bool = False

    @staticmethod
    @lru_cache(64)
    def row(antennas: int) -> "Aperture":
        """Return a uniform linear array, which is assumed where no antenna positions were declared."""
        count = int(antennas > 1)
        return Aperture(
            (np.arange(antennas) - (antennas - 1) / 2)[:, None][:, :count], _LEFT_FRONT_UP[:count], np.ones(count)
        )

    @classmethod
    def of(cls, station: StationData) -> "Aperture":
        """Return the station's aperture. Without usable antenna positions, it describes one row of the array."""
        row, metres = cls.row(station.antennas // station.array_rows), station.antenna_positions_m
        if metres is None:
            return row
        declared = _declared((2 * (metres - metres.mean(axis=0)) / station.wavelength_m).astype(float).tobytes())
        return row if np.prod(2 / declared.resolutions) > _SPARSEST * station.antennas else declared

    @cached_property
    def is_row(self) -> bool:
        """Whether the antennas stand evenly in a line, in the order of their numbers."""
        return len(self.axes) == 1 and np.allclose(np.abs(np.diff(self.places[:, 0])), 1, atol=_TOLERANCE)

    @property
    def is_level(self) -> bool:
        """Whether the first axis tells anything of the azimuth."""
        return len(self.axes) > 0 and abs(self.axes[0, 2]) < np.sqrt(0.5)

    @cached_property
    def resolutions(self) -> np.ndarray:
        """The (axis,) angular resolution: the smallest difference of directions that the array tells apart."""
        return np.array([2 / np.sqrt(12 * column.var() + 1) for column in self.places.T])

    @cached_property
    def beams(self) -> np.ndarray:
        """A (beam, axis) grid over all directions, with two beams to each resolution cell."""
        return self.grid(reach=1, fineness=2)

    @cached_property
    def beamformer(self) -> np.ndarray:
        """The (beam, antenna) matrix that steers the array towards each of the ``beams``."""
        return self.steering(-self.beams).astype(np.complex64)

    def grid(self, reach: float, fineness: int) -> np.ndarray:
        """(point, axis): one period of the directions or, where they do not repeat, those within ``reach`` of 0."""
        uneven = np.isnan(self.steps)
        lines = [
            np.linspace(-far, far, round(2 * far * fineness / width) + odd, endpoint=odd)
            for far, width, odd in zip(np.where(uneven, reach, 1), self.resolutions, uneven.tolist(), strict=True)
        ]
        points = np.array(list(product(*lines)))
        margin = self.resolutions[uneven].max(initial=0) / (2 * fineness)
        return points[np.linalg.norm(points[:, uneven], axis=1) <= reach + margin]

    def notes(self) -> dict[str, float]:
        """Describe the array to the solver, by the resolution of its first axis.

        A declared array adds that axis's spacing and its angle from the left, and whether the array spans the
        horizontal plane.
        """
        if not self.is_level:
            return {}
        front, left, _ = self.axes[0]
        declared = {"spacing": float(np.nan_to_num(self.steps[0], nan=1)), "turn": float(np.arctan2(-front, left))}
        declared["all_round"] = float(np.square(self.axes[:, :2]).sum() > 1.5)
        return {"beam": float(self.resolutions[0])} | (declared if self.is_declared else {})

    def steering(self, directions: np.ndarray) -> np.ndarray:
        """The (..., antenna) phasors of plane waves from (..., axis) directions."""
        return np.exp(1j * np.pi * directions @ self.places.T)

    def wrapped(self, directions: np.ndarray) -> np.ndarray:
        """Wrap (..., axis) directions, or their differences, into [-1, 1) along the axes on which they are periodic."""
        return np.where(np.isnan(self.steps), directions, (directions + 1) % 2 - 1)


@lru_cache(64)
def _declared(half_wavelengths: bytes) -> Aperture:
    axes = _spanning(points := np.frombuffer(half_wavelengths).reshape(-1, 3))
    steps = np.array([_step(column) for column in (points @ axes.T).T])
    return Aperture(points @ axes.T / np.nan_to_num(steps, nan=1), axes, steps, True)


def _spanning(points: np.ndarray) -> np.ndarray:
    """Orthogonal axes along which the points spread: as near as can be to the left, then the front, then up."""
    directions = np.linalg.svd(points, full_matrices=False)[2]
    span, axes = directions[np.abs(points @ directions.T).max(axis=0) > _TOLERANCE], np.empty((0, 3))
    for wanted in _LEFT_FRONT_UP @ span.T @ span:
        rest = wanted - wanted @ axes.T @ axes
        # While an axis is missing, at least one of the three candidates has a remainder longer than this.
        if np.linalg.norm(rest) > 0.5:
            axes = np.vstack([axes, rest / np.linalg.norm(rest)])
    return axes


def _step(places: np.ndarray) -> float:
    """Return the spacing of the uniform lattice on which these coordinates lie, or NaN if there is none."""
    ordered = np.sort(places) - places.min()
    gaps = np.diff(ordered)
    step = ordered[-1] / np.rint(ordered[-1] / gaps[gaps > _TOLERANCE].min(initial=ordered[-1]))
    return float(step) if np.abs(ordered / step - np.rint(ordered / step)).max() < _TOLERANCE / 2 else np.nan
