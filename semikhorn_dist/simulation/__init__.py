"""Seeded scenes with known positions: the paper's disc in a ring of stations, or a site of the user's."""

from semikhorn_dist.data import Dataset
from semikhorn_dist.simulation.ring import simulate_ring
from semikhorn_dist.simulation.scenario import Scenario
from semikhorn_dist.simulation.site import Site

__all__ = ["Scenario", "Site", "simulate"]


def simulate(scenario: Scenario | Site) -> Dataset:
    """Simulate what the stations hear. CSI is computed as it is read, so a scene may be larger than memory.

    Parameters
    ----------
    scenario : Scenario or Site
        The paper's scene, or a floor of your own.

    Returns
    -------
    Dataset
        Its ``positions`` are the truth in metres, for drawing anchors and for scoring.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> scene = sk.simulate(sk.Scenario(users=100))
    >>> scene.stations[0].values[:].shape  # (sample, antenna, tone)
    (100, 32, 8)
    """
    if isinstance(scenario, Scenario):
        return simulate_ring(scenario)
    from semikhorn_dist.simulation.radio import Radio

    return Radio(scenario).dataset()
