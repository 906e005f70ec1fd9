"""Azimuths from the front of a station's array."""

import numpy as np

from semikhorn_dist.evidence.kind import DEGREES, Kind


def _azimuth(ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    front, left, up = ways
    # Straight under a station, an azimuth says nothing of the place.
    squares = front**2 + left**2 + 1e-2 * up**2 + 1e-4
    return np.arctan2(left, front), np.array([-left, front, 0 * up]) / squares


def _to_the_cone(ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cone angle minus the azimuth, and its gradient.

    A linear array measures the angle to its own axis, which gives less than the azimuth for a device below it.
    """
    (front, left, up), (level, of_level) = ways, _azimuth(ways)
    across = np.copysign(np.sqrt(front**2 + up**2 + 1e-4), front)
    gradients = np.array([-left * front / across, across, -left * up / across]) / (across**2 + left**2)
    return np.arctan2(left, across) - level, gradients - of_level


AZIMUTHS = Kind(
    "azimuths_deg",
    plural="azimuths",
    headings=("azimuth", "azimuths", "aoa", "angle", "az"),
    units=DEGREES,
    largest=360,
    equation=_azimuth,
    noise=0.05,
    offset=0.02,
    scale=0.5,
    distortion=_to_the_cone,
    factor=np.pi / 180,
    is_angle=True,
    goes_round=True,
)
