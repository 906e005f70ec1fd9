"""Positions that are known from elsewhere: those of the anchors, and the fixes that another search has found.

A fix z has a white error, and a correlated error b that lasts along its track (a Gauss-Markov process):

    z = p + lasting · b + noise        b' = ρ b + √(1 - ρ²) · noise

Smoothing averages the first away, but the second only over the time that it takes to fade.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.evidence.terms import GAUSSIAN, Entries, Noise, Term, Unknowns

_SURVEY = Noise(0.03)
"""The error of a surveyed position, in metres: that of a tape measure, and of holding a device over a mark."""
_FIX = Noise(1.0, freedom=2.0, leeway=0.5, least=1.0)
"""The error of a fix, in its own standard deviations. The fix may come from the same readings, so agreement with them
must not narrow the scale."""


@dataclass(frozen=True)
class Fixes:
    """The known positions of the nodes. Arrays are (node, ...), in metres, and NaN where nothing is known."""

    surveyed: np.ndarray
    """The (node, 3) positions of the anchors."""
    found: np.ndarray
    """The (node, 2) positions that an earlier stage found."""
    covariances: np.ndarray
    lasting: np.ndarray
    """The standard deviation of each fix's correlated error."""
    ages: np.ndarray
    """A (node,) coordinate that grows along each track. Between two nodes, ρ = exp(-|difference in age|)."""

    @classmethod
    def none(cls, count: int) -> "Fixes":
        surveyed, found, covariances, lasting = (np.full((count, *shape), np.nan) for shape in ((3,), (2,), (2, 2), ()))
        return cls(surveyed, found, covariances, lasting, np.zeros(count))

    def __getitem__(self, nodes: np.ndarray | slice) -> "Fixes":
        return Fixes(*(values[nodes] for values in vars(self).values()))

    @property
    def are_found(self) -> np.ndarray:
        return np.isfinite(self.found[:, 0])

    def best(self, survey_width: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's position and its deviation: surveyed with ``survey_width`` if possible, or else found."""
        is_surveyed = np.isfinite(self.surveyed[:, 0])
        widths = np.sqrt(np.trace(self.covariances, axis1=1, axis2=2) / 2)
        places = np.where(is_surveyed[:, None], self.surveyed[:, :2], self.found)
        return places, np.where(is_surveyed, survey_width, widths)

    def terms(self, nodes: Nodes, unknowns: Unknowns) -> Iterator[Term]:
        positions = unknowns.columns["position"]
        for name, axes in (("survey", slice(0, 2)), ("surveyed height", slice(2, 3))):
            if (known := np.isfinite(self.surveyed[:, axes.start])).any():
                yield unknowns.linear(name, _SURVEY, [(positions[known, axes], 1)], self.surveyed[known, axes])
        if "lasting" not in unknowns:
            return
        lasting, new = unknowns.columns["lasting"], np.flatnonzero(nodes.is_new)
        kept = np.append(0, np.exp(-np.abs(np.diff(self.ages)) - 1e-6) * np.isfinite(nodes.gaps))[new]
        entries: Entries = [(lasting[new], 1), (lasting[(new - 1).clip(0)], -kept[:, None])]
        yield unknowns.linear("lasting", Noise(1.0, GAUSSIAN), entries, sizes=np.sqrt(1 - kept**2))

        known = np.flatnonzero(self.are_found)
        whiten, sizes = _whitening(self.covariances[known]), self.lasting[known, None]
        entries = [(positions[known, axis, None], whiten[..., axis]) for axis in range(2)]
        entries += [(lasting[known, axis, None], sizes * whiten[..., axis]) for axis in range(2)]
        target, places = (whiten @ self.found[known, :, None])[..., 0], nodes.places
        yield unknowns.linear(
            "fixes", _FIX, entries, target, spells=known, places=None if places is None else places[known]
        )


def _whitening(covariances: np.ndarray) -> np.ndarray:
    """Return the inverse Cholesky factors of 2 × 2 covariances, in closed form to avoid LAPACK's overhead."""
    xx, xy, yy = covariances[:, 0, 0], covariances[:, 0, 1], covariances[:, 1, 1]
    across = 1 / np.sqrt(np.maximum(yy - xy**2 / xx, 1e-12 * yy))
    return np.stack([1 / np.sqrt(xx), 0 * xx, -xy / xx * across, across], axis=1).reshape(-1, 2, 2)
