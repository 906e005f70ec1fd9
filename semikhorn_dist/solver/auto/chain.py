"""The default method: multipath SLAM that is started from a channel chart, with each stage tested on hidden anchors.

Positions here are in the solver's frame, where the anchors are centred and have unit spread.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from semikhorn_dist.numerics.interpolation import select
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.assess.folds import Folds
from semikhorn_dist.solver.assess.novelty import radius_of_ignorance
from semikhorn_dist.solver.assess.radius import Ratios, usual_ratio
from semikhorn_dist.solver.assess.selection import Selection, Way
from semikhorn_dist.solver.assess.solution import Fit, Solution
from semikhorn_dist.solver.auto import stages
from semikhorn_dist.solver.auto.from_poses import from_poses
from semikhorn_dist.solver.auto.stages import Estimate
from semikhorn_dist.solver.auto.undeclared import at_likeliest_spacing, in_likeliest_unit
from semikhorn_dist.solver.estimate.localising import among_landmarks, evidence_at, localise
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.maps import Landmarks, Map
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.options import ASSESS, BELIEF, POWERS, RANSAC, READINGS
from semikhorn_dist.solver.start.geodesic import pin
from semikhorn_dist.solver.start.nearest import nearest_anchors, sharpness, walk_affinity

_TRUSTED = -1.0
"""Standard errors: a stage of which this much gain is asked is kept unless it is shown to hurt."""
_UNTESTED = (
    "Three surveyed points leave none to test the chart with. It may be mirrored or bent, so radius90 spans the site. "
    "Survey a few more points, or give the stations' poses."
)


def solve_auto(problem: Problem, settings: Settings, perplexity: float, folds: Folds | None = None) -> Solution:
    links, least_radii = Clocked.of(problem), np.zeros(problem.samples)
    findings: tuple[str, ...] = ()
    poses = links.hardware.poses if links else None
    if problem.is_anchored:
        folds = folds or Folds.matched(problem, ASSESS.folds)
        chain = Selection(problem, folds, "nearest anchors", lambda seen: Estimate(seen, nearest_anchors(seen)))
        graphs = stages.graphs(problem)
        shapes = [stages.shape_of(problem, graph) for graph in graphs]
        shape = chain.unaided(lambda trial, samples: pin(shapes[-1], trial.problem.anchors, robust=True)[samples])
        chain.attempt("geodesic chart", stages.geodesic_chart(graphs, shapes), 0)
        chain.attempt("random walks", stages.random_walks(problem, graphs), 0)
        chart = chain.unaided()
        if links and problem.observations and problem.observations.has_echoes:
            links = at_likeliest_spacing(problem, links, chain.final.belief)
            links, findings = in_likeliest_unit(problem, links, lambda _: chain.final.belief)
            chain.attempt("bearings", stages.bearings(links), 0)
    else:
        folds, framed = Folds([], np.arange(len(problem.anchors)), np.empty(0)), from_poses(problem, links)
        chain = Selection(problem, folds, "station poses", lambda _: Estimate(problem, framed.chart))
        chain.attempt(framed.stage, [Way(lambda _: framed.estimate)], 0)
        chart, least_radii, findings, poses = framed.chart, framed.frame_error, framed.findings, framed.poses
        shape = chart
    embeddings = stages.embedding(chain.final, settings, perplexity)
    chain.chosen |= embeddings[0].chosen if embeddings else {}
    if stages.is_worth_refining(chain.final):
        chain.attempt("t-SNEkhorn", embeddings, _TRUSTED)
        chain.attempt("radio map", stages.radio_map(problem), 0, ASSESS.caution)
    chain.attempt("power map", stages.power_map(problem) if problem.is_anchored else [], _TRUSTED)
    follows_tracks = bool(chain.final.smoothed) or chain.attempt("motion", stages.motion(problem), _TRUSTED)

    final, unaided = chain.final, chain.unaided()
    hidden, expected = unaided[problem.anchors.samples], final.belief.expected_error
    unvouched = _unvouched(replace(final, problem=problem), folds, hidden, chain.trials) | (
        least_radii > ASSESS.usual_ratio * ASSESS.lost
    )
    if folds.tell_no_scale(problem, hidden.positions):
        least_radii = folds.radius_beyond(problem)
    if _is_untested(final, chain.trials):
        least_radii = np.maximum(least_radii, radius_of_ignorance(final.belief.positions, final.belief.positions))
        findings = (*findings, _UNTESTED)
    positions, discord = stages.with_rivals(final, chain.trials)
    least_radii = np.maximum(least_radii, discord)
    usual = usual_ratio(final.mapped.adjusted.unmodelled, final.mapped.adjusted.explained) if final.mapped else None
    usual = usual or (ASSESS.power_ratio if final.powers else READINGS.ratio if final.has_readings else None)
    # The smoother's errors are learned from all readings, so a few lucky anchors must not narrow them.
    ratios = (Ratios.for_new if problem.is_update or final.has_readings else Ratios.of)(
        *folds.tested(hidden, problem.anchors.positions), usual
    )
    as_new = chain.unaided(partial(_as_if_new, problem.graph))[problem.anchors.samples]
    for_new = Ratios.for_new(*folds.tested(as_new, problem.anchors.positions), usual)
    return Solution(
        positions,
        np.maximum(ratios.radius90(expected), least_radii),
        chain.held_out(chain.trials),
        ratios.forecast(np.maximum(expected, least_radii / ASSESS.usual_ratio)[~problem.is_anchor]),
        {"chosen": chain.chosen, "stages": chain.lines, "convergence": _convergence(final, perplexity)},
        Fit(for_new, _map(final), follows_tracks or not problem.graph.tracks),
        folds,
        unvouched,
        (unaided, chart, shape),
        (*dict.fromkeys((*findings, *(final.smoothed.findings if final.smoothed else ()))),),
        final.heights,
        poses,
        final.mapped.drift if final.mapped else None,
        final.power_fix.floors if final.power_fix else None,
        final.smoothed.suspects if final.smoothed else None,
    )


def _is_untested(final: Estimate, trials: list[Estimate]) -> bool:
    """Whether the positions rest on the anchors alone, and no fold has enough of those to stand for the fit."""
    has_poses = final.powers and np.isinf(final.powers.reach)
    is_mapped = final.mapped or final.has_readings or has_poses
    return bool(trials) and not is_mapped and not any(trial.problem.is_anchored for trial in trials)


def _map(estimate: Estimate) -> Map:
    problem, belief = estimate.problem, estimate.belief
    widths = np.hypot(belief.expected_error * ~problem.is_anchor / np.sqrt(2), problem.sample_spacing(belief))
    landmarks = Landmarks(problem.positions(belief), widths, sharpness(problem))
    readings = estimate.smoothed.known if estimate.smoothed else None
    if not estimate.mapped:
        return Map(landmarks, None, estimate.radio, powers=estimate.powers, readings=readings)
    known, spread = estimate.mapped.known, float(np.sqrt(np.square(estimate.heights).mean()))
    noise = np.median(known.sources.noise[:, 1])
    if (drifts := bool(estimate.mapped.drift.std() > noise)) and problem.observations:
        # New samples cannot use the drift, and so have less evidence.
        alone, some = known.with_own_clocks(), problem.drawn[: RANSAC.station_keys]
        paths = alone.read(problem.observations[some]).at_heights(estimate.heights[some])
        known = replace(known, usual_evidence=float(np.median(evidence_at(alone, paths, belief[some]))))
    return Map(landmarks, known, estimate.radio, spread * (spread > noise), drifts, readings=readings)


def _as_if_new(fused: SampleGraph, trial: Estimate, samples: np.ndarray) -> Belief:
    """Place these samples in the way that new ones will be."""
    problem, known = trial.problem, _map(trial)
    prior = among_landmarks(known.landmarks, select(fused.neighbours, samples, BELIEF.components))
    found = localise(known, problem.observations and problem.observations[samples], prior)
    return replace(found.belief, points=found.belief.points + (found.positions - found.belief.positions)[:, None])


def _unvouched(final: Estimate, folds: Folds, hidden: Belief, trials: list[Estimate]) -> np.ndarray:
    """The samples far less sure than any hidden anchor, and those more remote unless the map accounts for them."""
    problem, expected = final.problem, final.belief.expected_error
    if not folds.hidden:
        # The samples may spread far wider than the stations.
        lost = ASSESS.lost * max(1, np.median(np.linalg.norm(final.belief.positions, axis=1)))
        return expected > np.clip(2 * np.median(expected), lost, 2 * lost)
    beyond = folds.is_beyond(problem)
    if final.mapped or final.has_readings:
        beyond &= expected > ASSESS.fixed * problem.anchor_reach
    samples, pairs = problem.anchors.samples, zip(trials, folds.hidden, strict=True)
    if final.power_fix and (tested := [t.power_fix.misfits[samples[own]] for t, own in pairs if t.power_fix]):
        misfit, error = (
            np.quantile(each, 0.95) for each in (np.concatenate(tested), hidden.expected_error[folds.tried])
        )
        beyond &= (final.power_fix.misfits > ASSESS.remote * (misfit + POWERS.chance_misfit)) | (expected > error)
    return beyond | (
        expected > max(ASSESS.unsure * hidden.expected_error[folds.tried].max(), problem.sample_spacing(final.belief))
    )


def _convergence(final: Estimate, perplexity: float) -> dict[str, Any]:
    """Of the fits that the positions rest on."""
    affinity, embedding = walk_affinity(final.problem), final.embedding
    if embedding and affinity.converged:
        affinity = final.problem.graph.affinity(perplexity)
    adjustment = final.mapped and final.mapped.adjusted.summary()
    parts = {"affinity": affinity.summary(), "embedding": embedding and embedding.summary(), "adjustment": adjustment}
    return {"converged": all(part["converged"] for part in parts.values() if part)} | parts
