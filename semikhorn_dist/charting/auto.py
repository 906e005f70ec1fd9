"""The default method: a chain of stages, each kept only if it helps on held-out anchors.

Positions here are in the site's frame, where the anchors are centred and have unit spread.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.charting.bearings import Bearings
from semikhorn_dist.charting.belief import COMPONENTS, Belief
from semikhorn_dist.charting.contest import Contest
from semikhorn_dist.charting.evidence import Evidence, Solution, errors
from semikhorn_dist.charting.graph import Neighbours
from semikhorn_dist.charting.interpolation import select
from semikhorn_dist.charting.job import Block
from semikhorn_dist.charting.radiomap import RadioMap
from semikhorn_dist.charting.radius import calibrate, radius90
from semikhorn_dist.charting.stages import Estimate, Stages
from semikhorn_dist.charting.viewpoints import FEWEST_POINTS
from semikhorn_dist.settings import Settings

NEIGHBOURS_OF_NEW = COMPONENTS
_KNOTS = (8, 14, 20)
_SAMPLES_PER_KNOT = 3
_EMBEDDINGS = ((0.5, 0.1), (1.0, 0.5))
"""Pairs of a latent scale, in units of the samples' spacing, and a prior weight."""
_MAPS = {"bearings": Bearings, "radio_map": RadioMap}


def solve_auto(evidence: Evidence, settings: Settings, perplexity: float) -> Solution:
    stages, anchors = Stages(evidence, settings), evidence.anchors
    contest = Contest(anchors, settings.seed, "nearest anchors", stages.nearest_anchors)
    chosen: dict[str, Any] = {}
    contest.attempt("random walks", stages.walks, [{}])
    if evidence.clues and len(anchors) > FEWEST_POINTS:
        contest.attempt("bearings", stages.bearings, [{}])
    if settings.embedding:
        pairs = dict.fromkeys(
            (
                settings.latent_scale or scale * stages.sample_spacing,
                weight if settings.prior_weight is None else settings.prior_weight,
            )
            for scale, weight in _EMBEDDINGS
        )
        options = [{"perplexity": perplexity, "latent_scale": s, "prior_weight": w} for s, w in pairs]
        chosen |= contest.attempt("t-SNEkhorn", stages.embedding, options)
    if evidence.clues and (knots := [k for k in _KNOTS if _SAMPLES_PER_KNOT * k**2 < evidence.samples]):
        # Once bearings have fixed most samples, the map has nothing to gain from further rounds.
        rounds = 1 if contest.final.bearings else 4
        chosen |= contest.attempt(
            "radio map", stages.radio_map, [{"knots": k, "rounds": rounds} for k in knots]
        )

    final = contest.final
    calibration = _calibration(
        anchors.positions, contest, [_rows(t.belief, anchors.samples[~t.visible]) for t in contest.trials]
    )
    model = _model(stages, final)
    model["calibration"] = _calibration(
        anchors.positions, contest, [_as_if_new(stages, t) for t in contest.trials]
    )
    notes = {
        "chosen": chosen,
        "stages": contest.lines,
        "convergence": _convergence(stages, final, perplexity),
    }
    radii = radius90(_doubts(final.belief), calibration)
    return Solution(stages.positions(final), radii, contest.held_out(contest.trials), notes, model)


def place_auto(
    model: dict[str, np.ndarray], neighbours: Neighbours, clues: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and radii of new samples, from their nearest fitted samples and their own clues."""
    belief = _believe(model, neighbours, clues)
    return belief.positions, radius90(_doubts(belief), model["calibration"])


def _model(stages: Stages, estimate: Estimate) -> dict[str, np.ndarray]:
    doubt = estimate.belief.doubt.copy()
    doubt[stages.evidence.anchors.samples[estimate.visible]] = 0
    model = {
        "positions": stages.positions(estimate),
        "widths": np.hypot(doubt / np.sqrt(2), stages.sample_spacing),
        "sharpness": np.array([stages.sharpness]),
    }
    for name in _MAPS:
        if fitted := getattr(estimate, name):
            model |= {f"{name}-{part}": values for part, values in vars(fitted).items()}
    return model


def _believe(model: dict[str, np.ndarray], neighbours: Neighbours, clues: dict[str, np.ndarray]) -> Belief:
    widths = model["widths"][neighbours.indices]
    likeness = -model["sharpness"] * neighbours.dissimilarities.astype(np.float64).clip(max=1e30)
    belief = Belief.strongest(model["positions"][neighbours.indices], likeness - np.log(widths), widths)
    for name, kind in _MAPS.items():
        if parts := Block(model).under(f"{name}-"):
            belief = kind(**parts).update(belief.with_tails(), clues)
    return belief


def _as_if_new(stages: Stages, trial: Estimate) -> Belief:
    """Place a trial's hidden anchors in the way that new samples will be."""
    samples = stages.evidence.anchors.samples[~trial.visible]
    clues = {name: values[samples] for name, values in stages.evidence.clues.items()}
    return _believe(
        _model(stages, trial), select(stages.evidence.neighbours, samples, NEIGHBOURS_OF_NEW), clues
    )


def _rows(belief: Belief, rows: np.ndarray) -> Belief:
    return replace(
        belief, points=belief.points[rows], weights=belief.weights[rows], widths=belief.widths[rows]
    )


def _calibration(positions: np.ndarray, contest: Contest, hidden: list[Belief]) -> np.ndarray:
    """Calibrate the radii on each trial's belief about its hidden anchors."""
    missed = [errors(b.positions, positions[~t.visible]) for b, t in zip(hidden, contest.trials, strict=True)]
    return calibrate(np.vstack([_doubts(belief) for belief in hidden]), np.concatenate(missed))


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
