"""The stages of ``auto`` that rest on the dissimilarity and on time. Each function lists the ways worth trying."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from semikhorn_dist.snekhorn.embedding import Prior, embed
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.geodesic import geodesic_shape, pin
from semikhorn_dist.solver.auto.motion import follow_tracks
from semikhorn_dist.solver.auto.site import Estimate, Site, Stage

_EMBEDDINGS = ((0.5, 0.1), (1.0, 0.5))
"""Pairs of a latent scale, in units of the samples' spacing, and a prior weight."""
_MOST_PER_ANCHOR = 200
"""Samples. Beyond this, neither walks nor the embedding carry an anchor's word far enough."""
_NEARLY_ALL = 0.97


def random_walks(site: Site, estimate: Estimate) -> list[Stage]:
    """In place of the estimate so far, or beside it."""

    @lru_cache(2)
    def walk(visible: bytes) -> Belief:
        return site.walk_from_anchors(np.frombuffer(visible, bool))

    def run(kept: float, estimate: Estimate) -> Estimate:
        walked = walk(estimate.visible.tobytes())
        return replace(estimate, belief=walked.mixed(estimate.belief, kept) if kept else walked)

    return [Stage(partial(run, kept)) for kept in (0.0, 0.4)] if _can_spread(site) else []


def geodesic_chart(site: Site, estimate: Estimate) -> list[Stage]:
    problem = site.problem
    shape = geodesic_shape(problem.graph, problem.own_order, site.tracks and site.tracks.graph)
    return [Stage(lambda e: replace(e, belief=pin(shape, problem.anchors[e.visible])))]


def embedding(site: Site, estimate: Estimate, perplexity: float) -> list[Stage]:
    """Anchored t-SNEkhorn, in which the estimate so far holds each sample as firmly as it is sure."""
    settings, spacing = site.settings, site.sample_spacing(estimate)

    def run(scale: float, weight: float, estimate: Estimate) -> Estimate:
        belief, start = estimate.belief, site.positions(estimate)
        fixed = site.is_pinned(site.held(belief, estimate.visible), estimate)
        found = embed(
            site.affinity(perplexity),
            start,
            fixed=fixed,
            latent_scale=scale,
            prior=Prior(start, weight / belief.doubt**2),
            max_iterations=settings.max_iterations,
            approximate=site.problem.sparse,
        )
        shift = np.where(fixed[:, None], 0, found.positions - start)
        return replace(estimate, belief=replace(belief, points=belief.points + shift[:, None]), embedding=found)

    pairs = dict.fromkeys(
        (settings.latent_scale or scale * spacing, weight if settings.prior_weight is None else settings.prior_weight)
        for scale, weight in _EMBEDDINGS
    )
    return [
        Stage(partial(run, scale, weight), {"perplexity": perplexity, "latent_scale": scale, "prior_weight": weight})
        for scale, weight in pairs
    ]


def is_worth_refining(site: Site, estimate: Estimate) -> bool:
    return _can_spread(site) and site.is_pinned(estimate.belief, estimate).mean() < _NEARLY_ALL


def motion(site: Site, estimate: Estimate) -> list[Stage]:
    """Errors that last from sample to sample pass for motion, so hidden anchors may ask for more inertia."""
    if not (tracks := site.tracks):
        return []

    # If most tracks meet no anchor, a hidden one must not be handed on from the visible ones before and after it.
    anchors = site.problem.anchors.samples
    led = np.isin(np.delete(tracks.runs, anchors), tracks.runs[anchors])
    are_led = 2 * led.sum() > len(led)

    def run(stiffness: float, estimate: Estimate) -> Estimate:
        belief = site.held(estimate.belief, estimate.visible) if are_led or estimate.visible.all() else estimate.belief
        return replace(estimate, belief=follow_tracks(tracks, belief, stiffness))

    return [Stage(partial(run, stiffness), {"stiffness": stiffness}) for stiffness in (2.0, 6.0)]


def _can_spread(site: Site) -> bool:
    """Whether anchors are near enough, and other samples so many that they have something to add."""
    return 2 * len(site.problem.anchors) <= site.problem.samples <= _MOST_PER_ANCHOR * len(site.problem.anchors)
