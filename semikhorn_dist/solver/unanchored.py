"""The chart without anchors, problem P4: right in its neighbourhoods, but with no scale or direction."""

import numpy as np

from semikhorn_dist.settings import Settings
from semikhorn_dist.snekhorn.affinity import Affinity
from semikhorn_dist.snekhorn.embedding import embed
from semikhorn_dist.solver.assess.solution import Solution
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.paper import convergence

_SMOOTHING_STEPS = 300


def solve_unanchored(problem: Problem, settings: Settings, perplexity: float) -> Solution:
    problem, numbers = problem.renumbered()
    affinity = problem.graph.affinity(perplexity)
    scale = settings.latent_scale or 1.0
    rng = np.random.default_rng(settings.seed)
    restarts = [
        embed(
            affinity,
            scale * _smooth_start(affinity, rng.normal(size=(problem.samples, 2))),
            fixed=None,
            latent_scale=scale,
            max_iterations=settings.max_iterations,
            approximate=problem.sparse,
        )
        for _ in range(settings.restarts)
    ]
    best = min(restarts, key=lambda embedding: embedding.kl)
    notes = {
        "chosen": {"perplexity": perplexity, "latent_scale": scale},
        "stages": [],
        "convergence": convergence(affinity, best) | {"restart_kl": [float(each.kl) for each in restarts]},
    }
    return Solution(best.positions[numbers], np.full(problem.samples, np.nan), np.empty((0, 2)), np.nan, notes)


def _smooth_start(affinity: Affinity, start: np.ndarray) -> np.ndarray:
    """Diffuse random points towards the graph's slowest modes, so that the map does not begin torn."""
    noise = start
    for _ in range(_SMOOTHING_STEPS):
        start = affinity.matrix @ start + 1e-3 * start
        start = np.linalg.qr(start - start.mean(axis=0))[0]
    return start * np.sqrt(len(start)) * len(start) ** 0.25 / 2 + 1e-2 * noise
