"""What to simulate."""

from pydantic import Field

from semikhorn_dist.settings import Checked


class Scenario(Checked):
    """The defaults are the paper's scene: line of sight only."""

    users: int = Field(default=2048, ge=1, le=10_000_000)
    stations: int = Field(default=5, ge=1, le=1000)
    antennas: int = Field(default=32, ge=1, le=1024)
    snapshots: int = Field(default=8, ge=1, le=4096)
    """Tones, spread over 100 MHz at 30 GHz."""
    radius_m: float = Field(default=100.0, ge=0.1, le=1e6)
    """Of the users' disc. The stations stand evenly on a ring 1.2 times as wide, and face its centre."""
    height_m: float = Field(default=8.5, ge=0)
    """Of the stations above the users."""
    snr_db: float = Field(default=20.0, ge=-100, le=200)
    """Per antenna, in line of sight at the ring's radius."""
    path_loss_exponent: float = Field(default=1.0, gt=0, le=5)
    """Of the amplitude: 1 in free space."""
    scatterers: int = Field(default=0, ge=0, le=1000)
    """Fixed points, each of which adds a path to every link."""
    walls: int = Field(default=0, ge=0, le=100)
    """Straight walls, which block the paths that cross them and reflect others."""
    shadowing_db: float = Field(default=0.0, ge=0, le=50)
    """The standard deviation of a loss that varies smoothly over the site."""
    missed_pilots: float = Field(default=0.0, ge=0, lt=1)
    """The share of links lost at random."""
    sensitivity_db: float = -15.0
    """A link whose SNR per antenna is lower is not heard."""
    seed: int = Field(default=0, ge=0)
