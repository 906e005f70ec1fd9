"""The kinds of evidence that sharpen a belief, one module each. ``interface.py`` says what a kind must do."""

from semikhorn_dist.solver.auto.evidence.interface import Evidence
from semikhorn_dist.solver.auto.evidence.path_geometry import PathGeometry
from semikhorn_dist.solver.auto.evidence.radio_map import RadioMap

KINDS: tuple[type[Evidence], ...] = (PathGeometry, RadioMap)
"""In the order in which they are tried, and applied to new samples."""
