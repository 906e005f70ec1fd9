"""The default method: a chain of stages, each kept only if it helps on held-out anchors.

Positions here are in the site's frame, where the anchors are centred and have unit spread.
"""

from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.interpolation import select
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.auto.belief import COMPONENTS, Belief
from semikhorn_dist.solver.auto.cross_validation import CrossValidation
from semikhorn_dist.solver.auto.evidence.bearings import Bearings
from semikhorn_dist.solver.auto.evidence.radio_map import RadioMap
from semikhorn_dist.solver.auto.evidence.virtual_anchors import FEWEST_POINTS
from semikhorn_dist.solver.auto.stages import Estimate, Stages
from semikhorn_dist.solver.problem import Problem, Solution, errors
from semikhorn_dist.solver.radius import calibrate, expected_error, radius90

NEIGHBOURS_OF_NEW = COMPONENTS
_SOFTEN = 0.5
"""A new sample should lie among its neighbours, not on the nearest."""
_KNOTS = (8, 14, 20)
_SAMPLES_PER_KNOT = 3
_EMBEDDINGS = ((0.5, 0.1), (1.0, 0.5))
"""Pairs of a latent scale, in units of the samples' spacing, and a prior weight."""
_MAPS = {"bearings": Bearings, "radio_map": RadioMap}


def solve_auto(problem: Problem, settings: Settings, perplexity: float) -> Solution:
    stages, anchors = Stages(problem, settings), problem.anchors
    validation = CrossValidation(anchors, settings.seed, "nearest anchors", stages.nearest_anchors)
    chosen: dict[str, Any] = {}
    validation.attempt("random walks", stages.walks, [{}])
    if problem.measurements and len(anchors) > FEWEST_POINTS:
        validation.attempt("bearings", stages.bearings, [{}])
    if settings.embedding:
        pairs = dict.fromkeys(
            (
                settings.latent_scale or scale * stages.sample_spacing,
                weight if settings.prior_weight is None else settings.prior_weight,
            )
            for scale, weight in _EMBEDDINGS
        )
        options = [{"perplexity": perplexity, "latent_scale": s, "prior_weight": w} for s, w in pairs]
        chosen |= validation.attempt("t-SNEkhorn", stages.embedding, options)
    if problem.measurements and (knots := [k for k in _KNOTS if _SAMPLES_PER_KNOT * k**2 < problem.samples]):
        # Once bearings have fixed most samples, the map has nothing to gain from further rounds.
        rounds = 1 if validation.final.bearings else 4
        chosen |= validation.attempt("radio map", stages.radio_map, [{"knots": k, "rounds": rounds} for k in knots])

    final, trials = validation.final, validation.trials
    fitted = _scored(anchors, trials, [t.belief[anchors.samples[~t.visible]] for t in trials])
    as_if_new = _scored(anchors, trials, [_as_if_new(stages, trial) for trial in trials])
    return Solution(
        stages.positions(final),
        radius90(_doubts(final.belief), calibrate(*fitted)),
        validation.held_out(trials),
        expected_error(fitted[1], fitted[0][:, 0], np.delete(final.belief.doubt, anchors.samples)),
        {"chosen": chosen, "stages": validation.lines, "convergence": _convergence(stages, final, perplexity)},
        _model(stages, final) | {"calibration": calibrate(*as_if_new)},
    )


def place_auto(
    model: dict[str, np.ndarray], neighbours: Neighbours, measurements: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and radii of new samples, from their nearest fitted samples and their own measurements."""
    belief = _believe(model, neighbours, measurements)
    return belief.positions, radius90(_doubts(belief), model["calibration"])


def _model(stages: Stages, estimate: Estimate) -> dict[str, np.ndarray]:
    doubt = estimate.belief.doubt.copy()
    doubt[stages.problem.anchors.samples[estimate.visible]] = 0
    model = {
        "positions": stages.positions(estimate),
        "widths": np.hypot(doubt / np.sqrt(2), stages.sample_spacing),
        "sharpness": np.array([stages.sharpness]),
    }
    for name in _MAPS:
        if fitted := getattr(estimate, name):
            model |= {f"{name}-{part}": values for part, values in vars(fitted).items()}
    return model


def _believe(model: dict[str, np.ndarray], neighbours: Neighbours, measurements: dict[str, np.ndarray]) -> Belief:
    widths = model["widths"][neighbours.indices]
    likeness = -_SOFTEN * model["sharpness"] * neighbours.dissimilarities.astype(np.float64).clip(max=1e30)
    belief = Belief.strongest(model["positions"][neighbours.indices], likeness, widths)
    for name, kind in _MAPS.items():
        if parts := Block(model).under(f"{name}-"):
            belief = kind(**parts).update(belief.with_tails(), measurements)
    return belief


def _as_if_new(stages: Stages, trial: Estimate) -> Belief:
    """Place a trial's hidden anchors in the way that new samples will be."""
    samples = stages.problem.anchors.samples[~trial.visible]
    measurements = {name: values[samples] for name, values in stages.problem.measurements.items()}
    return _believe(_model(stages, trial), select(stages.problem.neighbours, samples, NEIGHBOURS_OF_NEW), measurements)


def _scored(anchors: Anchors, trials: list[Estimate], hidden: list[Belief]) -> tuple[np.ndarray, np.ndarray]:
    """The doubts and the errors of each trial's belief about its hidden anchors."""
    missed = [errors(b.positions, anchors.positions[~t.visible]) for b, t in zip(hidden, trials, strict=True)]
    return np.vstack([_doubts(belief) for belief in hidden]), np.concatenate(missed)


def _doubts(belief: Belief) -> np.ndarray:
    return np.column_stack([belief.doubt, belief.width])


def _convergence(stages: Stages, final: Estimate, perplexity: float) -> dict[str, Any]:
    """Of the fits that the positions rest on."""
    walked = stages.affinity(stages.walk_perplexity)
    if final.embedding is None:
        return {"converged": walked.converged, "affinity": walked.summary(), "embedding": None}
    affinity = stages.affinity(perplexity) if walked.converged else walked
    converged = affinity.converged and final.embedding.converged
    return {"converged": converged, "affinity": affinity.summary(), "embedding": final.embedding.summary()}
