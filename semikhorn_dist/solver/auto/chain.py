"""The default method: multipath SLAM that is started from a channel chart, with each stage tested on hidden anchors.

Positions here are in the solver's frame, where the anchors are centred and have unit spread.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.constants import ASSESS, STAGE
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.assess.folds import Folds
from semikhorn_dist.solver.assess.selection import Selection, Way
from semikhorn_dist.solver.assess.solution import Fit, Solution
from semikhorn_dist.solver.auto import stages
from semikhorn_dist.solver.auto.calibrating import calibrated
from semikhorn_dist.solver.auto.from_poses import from_poses
from semikhorn_dist.solver.auto.keeping import map_of
from semikhorn_dist.solver.auto.stages import Estimate, Started
from semikhorn_dist.solver.auto.undeclared import at_likeliest_spacing, in_likeliest_unit
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.start.geodesic import pin
from semikhorn_dist.solver.start.nearest import nearest_anchors, walk_affinity

_DOUBTED, _NEUTRAL, _TRUSTED = 1.0, 0.0, -1.0
"""The gains that a stage must show, in standard errors. A trusted stage is kept unless it is shown to hurt."""


def solve_auto(problem: Problem, settings: Settings, perplexity: float, folds: Folds | None = None) -> Solution:
    chain, started = _from_anchors(problem, folds) if problem.is_anchored else _from_poses(problem)
    embeddings = stages.embedding(chain.final, settings, perplexity)
    chain.chosen |= embeddings[0].chosen if embeddings else {}
    if stages.is_worth_refining(chain.final):
        chain.attempt("t-SNEkhorn", embeddings, _TRUSTED)
        # The radio map is learned from the estimates, and can confirm their mistakes.
        chain.attempt("radio map", stages.radio_map(chain.final) * STAGE.radio_map, _DOUBTED)
    # Hidden anchors often share a track with visible ones. That flatters the chart against the last two stages.
    chain.attempt("power map", stages.power_map(problem) * (problem.is_anchored and STAGE.power_map), 2 * _TRUSTED)
    motion = stages.motion(problem) * (STAGE.motion and not chain.final.smoothed)
    follows_tracks = chain.attempt("motion", motion, 2 * _TRUSTED) or bool(chain.final.smoothed)

    final, unaided = chain.final, chain.unaided()
    radii = calibrated(problem, chain, unaided[problem.anchors.samples], started.frame_error)
    findings = (*started.findings, *radii.findings, *(final.smoothed.findings if final.smoothed else ()))
    return Solution(
        positions=radii.positions,
        radius90=radii.radius90,
        held_out=chain.held_out(chain.trials),
        expected_error=radii.forecast,
        notes={"chosen": chain.chosen, "stages": chain.lines, "convergence": _convergence(final, perplexity)},
        fit=Fit(radii.for_new, map_of(final), follows_tracks or not problem.graph.tracks),
        folds=chain.folds,
        unvouched=radii.unvouched,
        beliefs=(unaided, started.chart, started.shape or started.chart),
        findings=(*dict.fromkeys(findings),),
        heights=final.heights,
        poses=started.poses,
        drift=final.mapped.drift if final.mapped else None,
        floors=final.power_fix.floors if final.power_fix else None,
        suspect_stations=final.smoothed.suspects if final.smoothed else None,
    )


def _from_anchors(problem: Problem, folds: Folds | None) -> tuple[Selection[Estimate], Started]:
    """Run the first stages with anchors: the charts, and then the map of paths."""
    folds = folds or Folds.matched(problem, ASSESS.folds)
    chain = Selection(problem, folds, "nearest anchors", lambda seen: Estimate(seen, nearest_anchors(seen)))
    graphs = stages.graphs(problem)
    shapes = [stages.shape_of(problem, graph) for graph in graphs]
    shape = chain.unaided(lambda trial, samples: pin(shapes[-1], trial.problem.anchors, robust=True)[samples])
    # The better of two gains by chance too, and its errors last along a track, so no later smoothing removes them.
    ways = stages.geodesic_chart(graphs, shapes) * STAGE.geodesic_chart
    chain.attempt("geodesic chart", ways, _DOUBTED if len(ways) > 1 else _NEUTRAL)
    chain.attempt("random walks", stages.random_walks(problem, graphs) * STAGE.random_walks, _NEUTRAL)
    started = Started("", chain.final, chain.unaided(), np.zeros(problem.samples), shape=shape)
    has_echoes = problem.observations and problem.observations.has_echoes
    if has_echoes and STAGE.bearings and (links := Clocked.of(problem)):
        links = at_likeliest_spacing(problem, links, chain.final.belief)
        links, findings = in_likeliest_unit(problem, links, lambda _: chain.final.belief)
        chain.attempt("bearings", stages.bearings(links), _NEUTRAL)
        started = replace(started, findings=findings)
    return chain, started


def _from_poses(problem: Problem) -> tuple[Selection[Estimate], Started]:
    """Run the first stages from the stations' poses. No anchor can be hidden, so every stage is kept."""
    folds, started = Folds([], np.arange(len(problem.anchors)), np.empty(0)), from_poses(problem, Clocked.of(problem))
    chain = Selection(problem, folds, "station poses", lambda _: Estimate(problem, started.chart))
    chain.attempt(started.stage, [Way(lambda _: started.estimate)], _NEUTRAL)
    return chain, started


def _convergence(final: Estimate, perplexity: float) -> dict[str, Any]:
    """Return the notes on the convergence of the fits that the positions depend on."""
    affinity, embedding = walk_affinity(final.problem), final.embedding
    if embedding and affinity.converged:
        affinity = final.problem.graph.affinity(perplexity)
    adjustment = final.mapped and final.mapped.adjusted.summary()
    parts = {"affinity": affinity.summary(), "embedding": embedding and embedding.summary(), "adjustment": adjustment}
    return {"converged": all(part["converged"] for part in parts.values() if part)} | parts
