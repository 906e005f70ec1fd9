"""The parameters of the paper's simulated scene."""

from pydantic import Field

from semikhorn_dist.settings import Checked


class Scenario(Checked):
    """The paper's scene: users fill a disc, and the stations face it from a ring 1.2 times as wide.

    Each station has a half-wavelength linear array. A channel is a sum of paths at 30 GHz, plus noise of unit power.
    The defaults are the paper's, with line of sight only.

    Parameters
    ----------
    users, stations, antennas : int
        How many samples and stations there are, and how many antennas each station has.
    snapshots : int
        The number of tones, which are spread over 100 MHz.
    radius_m : float
        The radius of the disc.
    height_m : float
        How high the stations are above the users.
    snr_db : float
        The SNR of one antenna, in line of sight at the ring's radius.
    path_loss_exponent : float
        The exponent with which the amplitude falls with range. It is 1 in free space.
    scatterers : int
        The number of fixed points that each add a path to every link.
    walls : int
        The number of straight walls, which reflect paths and cost 30 dB to cross.
    shadowing_db : float
        The standard deviation of a loss that varies smoothly over the site.
    missed_pilots : float
        The share of links that are lost at random.
    sensitivity_db : float
        A link with a lower SNR is not heard.
    seed : int
        Seeds the users, the walls and the noise.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> sk.simulate(sk.Scenario(users=300, walls=4)).samples
    300
    """

    users: int = Field(default=2048, ge=1, le=10_000_000)
    stations: int = Field(default=5, ge=1, le=1000)
    antennas: int = Field(default=32, ge=1, le=1024)
    snapshots: int = Field(default=8, ge=1, le=4096)
    radius_m: float = Field(default=100.0, ge=0.1, le=1e6)
    height_m: float = Field(default=8.5, ge=0)
    snr_db: float = Field(default=20.0, ge=-100, le=200)
    path_loss_exponent: float = Field(default=1.0, gt=0, le=5)
    scatterers: int = Field(default=0, ge=0, le=1000)
    walls: int = Field(default=0, ge=0, le=100)
    shadowing_db: float = Field(default=0.0, ge=0, le=50)
    missed_pilots: float = Field(default=0.0, ge=0, lt=1)
    sensitivity_db: float = -15.0
    seed: int = Field(default=0, ge=0)
