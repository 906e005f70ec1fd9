"""Elevations from the horizon."""

import numpy as np

from semikhorn_dist.evidence.kind import DEGREES, Kind


def _elevation(ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    front, left, up = ways
    level = np.sqrt(front**2 + left**2 + 1e-4)
    return np.arctan2(up, level), np.array([-up * front / level, -up * left / level, level]) / (level**2 + up**2)


ELEVATIONS = Kind(
    "elevations_deg",
    plural="elevations",
    headings=("elevation", "elevations", "elev", "el"),
    units=DEGREES,
    largest=180,
    equation=_elevation,
    noise=0.1,
    # No pose says how an array is tilted.
    offset=0.2,
    scale=0.2,
    factor=np.pi / 180,
    is_angle=True,
)
