"""Refine an estimate by anchored t-SNEkhorn, with a prior that holds each sample as firmly as the estimate is sure."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.snekhorn.embedding import Embedding, Prior, embed
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.problem import Problem


def embedded(
    problem: Problem, belief: Belief, perplexity: float, latent_scale: float, prior_weight: float, max_iterations: int
) -> tuple[Belief, Embedding]:
    """Run t-SNEkhorn, and return the belief shifted to its positions, and the embedding. Pinned samples stay."""
    start, fixed = problem.positions(belief), problem.is_pinned(belief, belief) | problem.is_anchor
    found = embed(
        problem.graph.affinity(perplexity),
        start,
        fixed=fixed,
        latent_scale=latent_scale,
        prior=Prior(start, prior_weight / belief.expected_error**2),
        max_iterations=max_iterations,
        approximate=problem.sparse,
    )
    shifts = np.where(fixed[:, None], 0, found.positions - start)
    return replace(belief, points=belief.points + shifts[:, None]), found
