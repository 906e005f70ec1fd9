"""Seeded scenes with known positions: users in a disc, heard by a ring of linear arrays."""

from semikhorn_dist.simulation.channel import simulate
from semikhorn_dist.simulation.scenario import Scenario

__all__ = ["Scenario", "simulate"]
