"""The default method: a chain of stages, each kept only if it helps on hidden anchors.

Positions here are in the solver's frame, where the anchors are centred and have unit spread.
"""

from typing import Any

import numpy as np

from semikhorn_dist.numerics.interpolation import select
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.auto import stages
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.cross_validation import CrossValidation
from semikhorn_dist.solver.auto.evidence import KINDS
from semikhorn_dist.solver.auto.evidence.path_geometry import PathGeometry
from semikhorn_dist.solver.auto.model import NEIGHBOURS_OF_NEW, AutoModel
from semikhorn_dist.solver.auto.site import Estimate, Site
from semikhorn_dist.solver.problem import Problem, Solution, errors
from semikhorn_dist.solver.validation.folds import Folds
from semikhorn_dist.solver.validation.radius import USUAL_RATIO, calibrate, expected_error, radius90

_TRUSTED, _NEUTRAL, _DOUBTED = -1.0, 0.0, 0.7
"""By how many standard errors a stage must help."""


def solve_auto(problem: Problem, settings: Settings, perplexity: float) -> Solution:
    site, anchors = Site(problem, settings), problem.anchors
    if problem.is_anchored:
        folds = Folds.matched(problem, settings.seed)
        chain = CrossValidation(anchors, folds, "nearest anchors", site.nearest_anchors)
        chain.attempt("geodesic chart", stages.geodesic_chart(site, chain.final), _NEUTRAL)
        chain.attempt("random walks", stages.random_walks(site, chain.final), _NEUTRAL)
    else:
        folds = Folds([], np.arange(len(anchors)), np.empty(0))
        chain = CrossValidation(anchors, folds, "station poses", lambda _: PathGeometry.first_belief(site))
    for kind in KINDS:
        if not kind.REFINES:
            chain.attempt(kind.NAME, kind.fit(site, chain.final), _NEUTRAL)
    embeddings = stages.embedding(site, chain.final, perplexity)
    chain.chosen |= embeddings[0].chosen if settings.embedding else {}
    if problem.is_anchored and stages.is_worth_refining(site, chain.final):
        chain.attempt("t-SNEkhorn", embeddings if settings.embedding else [], _DOUBTED)
        for kind in KINDS:
            if kind.REFINES:
                chain.attempt(kind.NAME, kind.fit(site, chain.final), _DOUBTED)
    still = chain.final
    chain.attempt("motion", stages.motion(site, chain.final), _TRUSTED)

    final, trials = chain.final, chain.trials
    doubts, missed = _scored(site, trials, [trial.belief[anchors.samples[~trial.visible]] for trial in trials])
    calibration = calibrate(doubts, missed, folds.witnesses)
    radii, unvouched = radius90(final.belief.doubts, calibration), _unvouched(site, folds, final, doubts[:, 0])
    radii = np.where(unvouched, np.maximum(radii, USUAL_RATIO * final.belief.doubt), radii)
    forecast = expected_error(missed, radius90(doubts, calibration), np.delete(radii, anchors.samples), folds.witnesses)
    held_out_radii = np.full(len(anchors), np.nan)
    for trial in trials:
        held_out_radii[~trial.visible] = radius90(trial.belief[anchors.samples[~trial.visible]].doubts, calibration)
    as_if_new = calibrate(*_scored(site, trials, [_as_if_new(site, trial) for trial in trials]), folds.witnesses)
    notes = {"chosen": chain.chosen, "stages": chain.lines, "convergence": _convergence(site, final, perplexity)}
    geometry = next((each for each in final.evidence if isinstance(each, PathGeometry)), None)
    model = AutoModel.of(site, final, as_if_new, moves=not site.tracks or final is not still)
    return Solution(
        site.positions(final),
        radii,
        chain.held_out(trials),
        forecast,
        notes,
        model.store(),
        folds,
        unvouched,
        geometry.stations() if geometry else {},
        held_out_radii,
    )


def _unvouched(site: Site, folds: Folds, final: Estimate, tested: np.ndarray) -> np.ndarray:
    """The samples far more in doubt than any hidden anchor, and those more remote unless their paths fix them."""
    if not folds.hidden:
        return final.belief.doubt > 0.25
    beyond = folds.is_beyond(site.problem)
    if any(not each.REFINES for each in final.evidence):
        beyond &= final.belief.doubt > 0.2 * site.problem.reach(site.problem.anchors)
    return beyond | (final.belief.doubt > max(10 * tested.max(), site.sample_spacing(final)))


def _as_if_new(site: Site, trial: Estimate) -> Belief:
    """Place a trial's hidden anchors in the way that new samples will be."""
    problem = site.problem
    samples = problem.anchors.samples[~trial.visible]
    measurements = problem.measurements and problem.measurements[samples]
    return AutoModel.of(site, trial).believe(select(problem.neighbours, samples, NEIGHBOURS_OF_NEW), measurements)


def _scored(site: Site, trials: list[Estimate], hidden: list[Belief]) -> tuple[np.ndarray, np.ndarray]:
    """The doubts and the errors of each trial's belief about its hidden anchors."""
    surveyed = site.problem.anchors.positions
    missed = [errors(belief.positions, surveyed[~trial.visible]) for belief, trial in zip(hidden, trials, strict=True)]
    return np.vstack([np.empty((0, 2)), *(belief.doubts for belief in hidden)]), np.concatenate([[], *missed])


def _convergence(site: Site, final: Estimate, perplexity: float) -> dict[str, Any]:
    """Of the fits that the positions rest on."""
    walked = site.affinity(site.walk_perplexity)
    if final.embedding is None:
        return {"converged": walked.converged, "affinity": walked.summary(), "embedding": None}
    affinity = site.affinity(perplexity) if walked.converged else walked
    converged = affinity.converged and final.embedding.converged
    return {"converged": converged, "affinity": affinity.summary(), "embedding": final.embedding.summary()}
