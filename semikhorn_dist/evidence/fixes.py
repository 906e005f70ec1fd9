"""Positions that are known from elsewhere: those of the anchors, and those that another search has found."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.evidence.motion import MEMORY_S, Nodes
from semikhorn_dist.evidence.terms import Noise, Term, Unknowns

_SURVEY = Noise(0.03)
"""Metres: of a tape measure, and of holding a device over a mark."""
_FIX = Noise(1.0, freedom=2.0, leeway=0.5, least=1.0)
"""In a fix's own deviations. It may rest on the same readings, so agreeing with them makes it no surer."""


@dataclass(frozen=True)
class Fixes:
    """Arrays are (node, ...), in metres, and NaN where nothing is known."""

    surveyed: np.ndarray
    """(node, 3)."""
    found: np.ndarray
    """(node, 2)."""
    widths: np.ndarray
    """The deviation of each coordinate of those."""

    @classmethod
    def none(cls, count: int) -> "Fixes":
        return cls(np.full((count, 3), np.nan), np.full((count, 2), np.nan), np.full(count, np.nan))

    def __getitem__(self, nodes: np.ndarray | slice) -> "Fixes":
        return Fixes(self.surveyed[nodes], self.found[nodes], self.widths[nodes])

    def best(self, survey_width: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Each node's surveyed place with this deviation, or else its found one with its own."""
        is_surveyed = np.isfinite(self.surveyed[:, :1])
        return np.where(is_surveyed, self.surveyed[:, :2], self.found), np.where(
            is_surveyed[:, 0], survey_width, self.widths
        )

    def terms(self, nodes: Nodes, unknowns: Unknowns) -> Iterator[Term]:
        positions = unknowns.columns["position"]
        for name, axes in (("survey", slice(0, 2)), ("surveyed height", slice(2, 3))):
            known = np.isfinite(self.surveyed[:, axes.start])
            yield unknowns.linear(name, _SURVEY, [(positions[known, axes], 1)], self.surveyed[known, axes])
        known = np.flatnonzero(np.isfinite(self.widths))
        rows = {"sizes": self.widths[known], "spells": nodes.spells(MEMORY_S)[known]}
        rows |= {} if nodes.places is None else {"places": nodes.places[known]}
        yield unknowns.linear("fixes", _FIX, [(positions[known, :2], 1)], self.found[known], **rows)
