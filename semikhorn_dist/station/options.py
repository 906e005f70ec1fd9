"""A station's empirical constants, each with its unit and its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StationOptions:
    noise_margin: float = 6.0
    """Times a low eigenvalue of the covariance. ESPRIT takes one above it for a path."""
    angle_range: float = 1e-7
    """Of the greatest eigenvalue. One under it is the rounding of single precision."""
    false_alarm: float = 5.0
    """Nats beyond the logarithm of the cells searched: noise passes for a path in under 1 % of the links."""
    delay_range: float = 1e-4
    """Of a link's power. A weaker path is what the fit of the stronger ones has left."""
    uniform: float = 0.75
    """The agreement of the pairs of antennas from which they are taken for a uniform row."""
    no_row: float = 0.15
    """The agreement under which they give no direction at all."""
    tolerated: tuple[float, float] = (0.08, 0.06)
    """Radians, and share of the gain. Errors this small may be the estimate's, so such an array is left as it is."""
    calibration_rounds: int = 3
    """Of reweighting towards the samples with one clear path."""
    fewest_samples: int = 20
    """From which an array is calibrated."""
    kept_variance: float = 0.8
    """The share that compression must keep of a family, unless an array's spectra make up for the loss."""


STATION = StationOptions()
