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
    """Of ``auto``."""
    follows_tracks: bool = False
    smooths_readings: bool = True
    """False for the runs of format version 3, which went along the tracks by the fixes alone."""


@dataclass(frozen=True)
class Solution:
    positions: np.ndarray
    """(sample, 2)."""
    radius90: np.ndarray
    held_out: np.ndarray
    """(anchor, 2): where each anchor was placed while hidden; NaN if it never was."""
    expected_error: float
    """The forecast of the mean error of the samples that are no anchors."""
    notes: dict[str, Any]
    """``chosen``, ``stages`` and ``convergence``."""
    fit: Fit = field(default_factory=Fit)
    folds: Folds | None = None
    unvouched: np.ndarray | None = None
    """(sample,): those beyond what the hidden anchors tested."""
    beliefs: tuple[Belief, ...] = ()
    """Of ``auto``: where the signal puts each sample, in the end, on the chart, and on the geodesic chart. An
    anchor's are from its fold."""
    findings: tuple[str, ...] = ()
    """Warnings that only the method can give."""
    heights: np.ndarray | None = None
    """(sample,): of its device, from the users' level."""
    poses: np.ndarray | None = None
    """The given ones as they were read, after any slip in their table was mended."""
    drift: np.ndarray | None = None
    """(sample, station): of the clocks, as lengths."""
    floors: np.ndarray | None = None
    """(sample, floor): the chances by a power map."""
    suspect_stations: np.ndarray | None = None
    """(station,): whether its readings contradict its given pose."""


def stage(name: str, held_out: np.ndarray, anchors: Anchors, used: bool = True) -> dict[str, Any]:
    """A stage's line in the summary. Its error is None where no anchor was hidden."""
    missed = errors(held_out, anchors.positions)
    return {
        "name": name,
        "held_out_error": float(np.nanmean(missed)) if np.isfinite(missed).any() else None,
        "used": used,
    }
