"""A station's empirical constants, each with its unit and its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StationOptions:
    noise_margin: float = 6.0
    """The factor by which an eigenvalue of the covariance must exceed a low one for ESPRIT to count it as a path."""
    false_alarm: float = 5.0
    """The detection threshold in nats, added to ln(cells searched). Noise passes for a path in under 1 % of the
    links."""
    delay_range: float = 1e-4
    """The weakest path, as a fraction of the link's power. A weaker peak is a residue of fitting the stronger paths."""
    level_cells: float = 7.0
    """The resolution cells over which dense multipath is averaged. More blur its edge, and fewer leave it noisy."""
    stands_out: float = 16.0
    """The factor over the dense multipath's level below which a path may be one of its peaks. Detection takes about
    11."""
    faint_share: float = 0.05
    """The weakest first arrival, as a fraction of the strongest path's power. A weaker one may be a side lobe."""
    behind: float = 0.2
    """A station is taken to hear all round if the cosine of any reported azimuth is below minus this value."""
    response_links: int = 384
    """The most links from which filters and coupling are learned."""
    response_paths: tuple[int, ...] = (1, 1, 2, 3, 5)
    """The number of paths fitted to each of those links, in each round of learning."""
    leak: float = 0.1
    """The prior deviation of the coupling between neighbouring antennas, as an amplitude ratio: -20 dB."""
    leak_reach: float = 2.1
    """The distance between antennas, in half wavelengths, beyond which their coupling is taken as 0."""
    significant: float = 3.0
    """Standard errors by which a flaw of the hardware must stand out."""
    uniform: float = 0.5
    """The agreement of the antennas from which they are taken to stand as assumed. Dense multipath leaves about 0.7."""
    balanced: float = 0.75
    """The same limit for the ratio of a row's worst antenna pair to its best. A row has over 0.8, a circle under
    0.7."""
    no_row: float = 0.15
    """The agreement of the antennas under which they give no direction at all, and are not calibrated."""
    tolerated: float = 0.07
    """The phase error in radians, or relative gain error, that is left uncorrected. It may be the estimate's own."""
    same_phases: float = 0.95
    """The agreement of two calibrations under which an array has restarted: its phases then differ by about 18°."""
    calibration_rounds: int = 3
    """The rounds of reweighting towards the samples with one clear path."""
    fewest_samples: int = 20
    """The fewest samples from which an array is calibrated."""
    kept_variance: float = 0.8
    """The fraction of a family's variance that compression must keep, unless an array's spectra make up for the
    loss."""


STATION = StationOptions()
