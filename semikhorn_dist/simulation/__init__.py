"""Seeded scenes with known positions: the paper's disc in a ring of stations, or a site of the user's."""

from semikhorn_dist.data import Dataset
from semikhorn_dist.simulation.ring import simulate_ring
from semikhorn_dist.simulation.scenario import Scenario
from semikhorn_dist.simulation.site import Site

__all__ = ["Scenario", "Site", "simulate"]


def simulate(scenario: Scenario | Site) -> Dataset:
    """The scene's dataset. CSI is computed as it is read, so a scene may be larger than memory."""
    if isinstance(scenario, Scenario):
        return simulate_ring(scenario)
    from semikhorn_dist.simulation.radio import Radio

    return Radio(scenario).dataset()
