"""Latitude and longitude (WGS 84) to metres, and back."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Projection:
    """An azimuthal equidistant map about a centre: x is metres east of it, y metres north."""

    latitude: float
    longitude: float

    @classmethod
    def around(cls, degrees: np.ndarray) -> Self:
        """The map centred on points (point, latitude and longitude), which may straddle the date line."""
        longitude = np.angle(np.exp(1j * np.radians(degrees[:, 1])).mean(), deg=True)
        # Rounded so that the order of the points cannot change the map.
        return cls(round(float(degrees[:, 0].mean()), 6), round(float(longitude), 6))

    def to_metres(self, degrees: np.ndarray) -> np.ndarray:
        """(point, latitude and longitude) to (point, x and y)."""
        return np.column_stack(self._map()(degrees[:, 1].tolist(), degrees[:, 0].tolist()))

    def to_degrees(self, metres: np.ndarray) -> np.ndarray:
        """(point, x and y) to (point, latitude and longitude). NaN stays NaN."""
        longitude, latitude = self._map()(metres[:, 0].tolist(), metres[:, 1].tolist(), inverse=True)
        return np.where(np.isfinite(metres), np.column_stack([latitude, longitude]), np.nan)

    def to_json(self) -> dict[str, float]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, float]) -> Self:
        return cls(**stored)

    def _map(self) -> Any:
        from pyproj import Proj

        return Proj(proj="aeqd", lat_0=self.latitude, lon_0=self.longitude, ellps="WGS84")
