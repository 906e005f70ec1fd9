"""The published method, from the fused dissimilarity on: problems P3 to P5.

Positions here are in the site's frame, where the anchors are centred and have unit spread.
"""

import numpy as np

from semikhorn_dist.constants import ASSESS
from semikhorn_dist.numerics.interpolation import weighted_nearest, without
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.settings import Settings
from semikhorn_dist.snekhorn.affinity import Affinity
from semikhorn_dist.snekhorn.embedding import Embedding, embed
from semikhorn_dist.solver.assess.folds import Folds
from semikhorn_dist.solver.assess.radius import Ratios
from semikhorn_dist.solver.assess.solution import Fit, Solution, stage
from semikhorn_dist.solver.model.problem import Problem, errors

NEIGHBOURS_OF_NEW = 5


def default_latent_scale(samples: int, perplexity: float) -> float:
    """A fixed share of the radius that holds ``perplexity`` users, if they fill a disc of unit spread."""
    return 0.1 * float(np.sqrt(2 * perplexity / samples))


def solve_paper(problem: Problem, settings: Settings, perplexity: float) -> Solution:
    problem, numbers = problem.renumbered()
    anchors = problem.anchors
    scale = settings.latent_scale or default_latent_scale(problem.samples, perplexity)
    affinity = problem.graph.affinity(perplexity)
    rng = np.random.default_rng(settings.seed)

    def embed_without(hidden: np.ndarray, shake: float = 0.0) -> Embedding:
        start = anchors.positions[without(problem.to_anchors, hidden).indices[:, 0]]
        start += shake * rng.normal(size=start.shape)
        return _embed(problem, affinity, start, ~hidden, scale, settings)

    nobody = np.zeros(len(anchors), bool)
    restarts = [embed_without(nobody, scale if attempt else 0) for attempt in range(settings.restarts)]
    best = min(restarts, key=lambda embedding: embedding.kl)

    held_out, started = np.full((2, len(anchors), 2), np.nan)
    foreseen = np.full(len(anchors), np.nan)
    folds = Folds.matched(problem)
    for hidden in folds.hidden:
        samples, visible = anchors.samples[hidden], without(problem.to_anchors, hidden)
        positions = embed_without(hidden).positions
        held_out[hidden] = positions[samples]
        started[hidden] = anchors.positions[visible.indices[samples, 0]]
        foreseen[hidden] = _expected_errors(positions, visible, anchors.positions)[samples]
    missed = errors(held_out, anchors.positions)[folds.tried]
    ratios = Ratios.of(foreseen[folds.tried], missed, folds.witnesses, ASSESS.usual_ratio)

    notes = {
        "chosen": {"perplexity": perplexity, "latent_scale": scale},
        "stages": [stage("nearest anchor", started, anchors), stage("t-SNEkhorn", held_out, anchors)],
        "convergence": convergence(affinity, best) | {"restart_kl": [float(each.kl) for each in restarts]},
    }
    expected = _expected_errors(best.positions, problem.to_anchors, anchors.positions)
    radii, forecast = ratios.radius90(expected), ratios.forecast(expected[~problem.is_anchor])
    # The chart keeps to the anchors, so a sample far from them all is off by about as much.
    unvouched = folds.is_beyond(problem)
    radii[unvouched] = np.maximum(radii, ASSESS.usual_ratio * problem.anchor_reach)[unvouched]
    return Solution(
        best.positions[numbers], radii[numbers], held_out, forecast, notes, Fit(ratios), folds, unvouched[numbers]
    )


def place_paper(
    ratios: Ratios,
    to_samples: Neighbours,
    positions: np.ndarray,
    to_anchors: Neighbours,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and radii of new samples, from their nearest fitted ones.

    ``positions`` has anchors first.
    """
    placed, _ = weighted_nearest(to_samples, positions, NEIGHBOURS_OF_NEW)
    return placed, ratios.radius90(_expected_errors(placed, to_anchors, positions))


def convergence(affinity: Affinity, embedding: Embedding) -> dict[str, object]:
    return {
        "converged": bool(affinity.converged and embedding.converged),
        "affinity": affinity.summary(),
        "embedding": embedding.summary(),
    }


def _embed(
    problem: Problem,
    affinity: Affinity,
    start: np.ndarray,
    kept: np.ndarray,
    scale: float,
    settings: Settings,
) -> Embedding:
    anchors = problem.anchors[kept]
    fixed = np.zeros(problem.samples, bool)
    fixed[anchors.samples] = True
    start[anchors.samples] = anchors.positions
    return embed(
        affinity,
        start,
        fixed=fixed,
        latent_scale=scale,
        max_iterations=settings.max_iterations,
        approximate=problem.sparse,
    )


def _expected_errors(positions: np.ndarray, to_anchors: Neighbours, anchor_positions: np.ndarray) -> np.ndarray:
    """Estimate each error as the mean of the distance to the most similar anchors' centre, and their spread."""
    mean, spread = weighted_nearest(to_anchors, anchor_positions, 5, 1)
    return (errors(mean, positions) + spread + 0.01) / 2
