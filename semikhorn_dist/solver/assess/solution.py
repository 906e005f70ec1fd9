"""What a method gives back. Lengths are in the solver's frame."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.solver.assess.folds import Folds
from semikhorn_dist.solver.assess.radius import Ratios
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.maps import Map
from semikhorn_dist.solver.model.problem import errors


@dataclass(frozen=True)
class Fit:
    """What it takes to place new samples."""

    ratios: Ratios | None = None
    map: Map | None = None
    """The map that ``auto`` has learned. Other methods have none."""
    follows_tracks: bool = False
    smooths_readings: bool = True
    """Whether new samples are smoothed with their readings. Runs of format version 3 smoothed the fixes alone."""


@dataclass(frozen=True)
class Solution:
    positions: np.ndarray
    """The (sample, 2) estimated positions."""
    radius90: np.ndarray
    held_out: np.ndarray
    """The (anchor, 2) position that each anchor was given while hidden. NaN if it never was hidden."""
    expected_error: float
    """The forecast of the mean error of the samples that are no anchors."""
    notes: dict[str, Any]
    """The summary's entries ``chosen``, ``stages`` and ``convergence``."""
    fit: Fit = field(default_factory=Fit)
    folds: Folds | None = None
    unvouched: np.ndarray | None = None
    """The (sample,) mask of the samples that lie beyond what the hidden anchors tested."""
    beliefs: tuple[Belief, ...] = ()
    """Three beliefs of ``auto``: the final one, the chart's, and the geodesic chart's.

    In each, the belief about an anchor comes from the fold that hid it.
    """
    findings: tuple[str, ...] = ()
    """Warnings that only the method can give."""
    heights: np.ndarray | None = None
    """The (sample,) height of the device above the users' level."""
    poses: np.ndarray | None = None
    """The stations' given poses, after any mistake in their table was corrected."""
    drift: np.ndarray | None = None
    """The (sample, station) drift of the clocks, as lengths."""
    floors: np.ndarray | None = None
    """The (sample, floor) probabilities of the floors, from a power map."""
    suspect_stations: np.ndarray | None = None
    """The (station,) mask of the stations whose readings contradict their given pose."""


def stage(name: str, held_out: np.ndarray, anchors: Anchors, used: bool = True) -> dict[str, Any]:
    """A stage's line in the summary. Its error is None where no anchor was hidden."""
    missed = errors(held_out, anchors.positions)
    return {
        "name": name,
        "held_out_error": float(np.nanmean(missed)) if np.isfinite(missed).any() else None,
        "used": used,
    }
