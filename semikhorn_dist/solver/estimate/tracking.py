"""Follow each track forwards and backwards in time, where the samples' fixes are all the evidence."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d

from semikhorn_dist.constants import MOTION
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.model.motion import fixes_along, usual_speed
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.readings.fitting import by_stretches, solved

_STRETCH = 32_768
"""The samples that are smoothed together. They take about 150 MB, and a job's key samples fit in one stretch."""


def follow_tracks(tracks: Tracks, belief: Belief) -> tuple[Belief, Belief]:
    """Smooth the belief along the tracks. Returns the result, and a wider copy as the prior of a new search.

    A typical step counts as a second and a metre, so neither the unit of time nor that of length matters.
    """
    alone, back = belief[tracks.order], np.argsort(tracks.order)
    speed = usual_speed(alone.positions, np.where(tracks.still, np.inf, tracks.gaps))
    fixes = fixes_along(alone.moved(lambda points: points / speed, 1 / speed), tracks.gaps, tracks.strides, 1.0)
    nodes = Nodes(np.append(0, np.where(tracks.linked, tracks.gaps, 0).cumsum()), tracks.runs[tracks.order])
    positions, covariances = by_stretches(_smoothed, Evidence(nodes, [], fixes), _STRETCH)
    # A stretch that is undecided throughout may join up well at the wrong place, and no smoothing averages that out.
    rivalry = minimum_filter1d((alone.expected_error**2 / 2 - alone.widths[:, 0] ** 2).clip(0), MOTION.window)
    covariances = speed**2 * covariances + isotropic(np.sqrt(MOTION.undecided * rivalry))
    close = Belief.normal(speed * positions, covariances)
    # The wider copy comes from the very fixes that it will be the prior of, and must not just confirm them.
    margins = isotropic(speed * np.hypot(1, MOTION.restart * fixes.lasting))
    return close[back], replace(close, covariances=close.covariances + margins[:, None])[back]


def _smoothed(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    found = solved(ReadingMap.empty(), evidence, evidence.fixes.found, MOTION.rounds, lambda term: term.only_smooths)
    return found.unknowns["position"], found.covariances("position")
