"""What a fit keeps in order to place new samples."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.constants import BELIEF, RANSAC
from semikhorn_dist.numerics.interpolation import select
from semikhorn_dist.solver.auto.stages import Estimate
from semikhorn_dist.solver.estimate.localising import among_landmarks, evidence_at, localise
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.maps import Landmarks, Map
from semikhorn_dist.solver.start.nearest import sharpness


def map_of(estimate: Estimate) -> Map:
    problem, belief = estimate.problem, estimate.belief
    widths = np.hypot(belief.expected_error * ~problem.is_anchor / np.sqrt(2), problem.sample_spacing(belief))
    landmarks = Landmarks(problem.positions(belief), widths, sharpness(problem))
    readings = estimate.smoothed.known if estimate.smoothed else None
    known = Map(landmarks, radio=estimate.radio, powers=estimate.powers, readings=readings)
    if not estimate.mapped:
        return known
    paths, spread = estimate.mapped.known, float(np.sqrt(np.square(estimate.heights).mean()))
    noise = np.median(paths.sources.noise[:, 1])
    if (drifts := bool(estimate.mapped.drift.std() > noise)) and problem.observations:
        # New samples cannot use the drift, and so have less evidence.
        alone, some = paths.with_own_clocks(), problem.drawn[: RANSAC.station_keys]
        heard = alone.read(problem.observations[some]).at_heights(estimate.heights[some])
        paths = replace(paths, usual_evidence=float(np.median(evidence_at(alone, heard, belief[some]))))
    return replace(known, paths=paths, height_spread=spread * (spread > noise), drifts=drifts)


def as_if_new(fused: SampleGraph, trial: Estimate, samples: np.ndarray) -> Belief:
    """Place these samples in the way that new ones will be."""
    problem, known = trial.problem, map_of(trial)
    prior = among_landmarks(known.landmarks, select(fused.neighbours, samples, BELIEF.components))
    found = localise(known, problem.observations and problem.observations[samples], prior)
    return replace(found.belief, points=found.belief.points + (found.positions - found.belief.positions)[:, None])
