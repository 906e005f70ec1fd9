"""A station's empirical constants, each with its unit and its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StationOptions:
    noise_margin: float = 6.0
    """Times a low eigenvalue of the covariance. ESPRIT takes one above it for a path."""
    false_alarm: float = 5.0
    """Nats beyond the logarithm of the cells searched: noise passes for a path in under 1 % of the links."""
    delay_range: float = 1e-4
    """Of a link's power. A weaker path is what the fit of the stronger ones has left."""
    level_cells: float = 7.0
    """Resolution cells over which the dense multipath is averaged: more blur its edge, and fewer leave it noisy."""
    stands_out: float = 16.0
    """Times that level. A weaker path may be one of its peaks, as one must have about 11 to be found in noise."""
    faint_share: float = 0.05
    """Of the strongest path's power. An earlier path with less may be a side lobe, and is no first arrival."""
    behind: float = 0.2
    """The cosine by which a reported azimuth must point backwards for the station to be taken to hear all round."""
    response_links: int = 384
    """From which filters and coupling are learned."""
    response_paths: tuple[int, ...] = (1, 1, 2, 3, 5)
    """The paths that are fitted to each, round by round."""
    leak: float = 0.1
    """Of an antenna's amplitude: the prior deviation of what a neighbour gets of it, -20 dB."""
    leak_reach: float = 2.1
    """Half wavelengths, beyond which that is taken to be nothing."""
    significant: float = 3.0
    """Standard errors by which a flaw of the hardware must stand out."""
    uniform: float = 0.5
    """The agreement of the antennas from which they are taken to stand as assumed. Dense multipath leaves about 0.7."""
    balanced: float = 0.75
    """The same for the worst pair of a row, against the best. A true row has over 0.8, and a circle under 0.7."""
    no_row: float = 0.15
    """The agreement under which they give no direction at all, and are not calibrated."""
    tolerated: float = 0.07
    """Radians, or share of the gain. Errors this small may be the estimate's, so such an array is left as it is."""
    same_phases: float = 0.95
    """The agreement of two calibrations under which an array has restarted: its phases then differ by about 18°."""
    calibration_rounds: int = 3
    """Of reweighting towards the samples with one clear path."""
    fewest_samples: int = 20
    """From which an array is calibrated."""
    kept_variance: float = 0.8
    """The share that compression must keep of a family, unless an array's spectra make up for the loss."""


STATION = StationOptions()
