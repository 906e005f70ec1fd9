"""Localise all samples, spreading out from the pinned ones, which their paths fix precisely, to their neighbours."""

import numpy as np

from semikhorn_dist.constants import SEARCH
from semikhorn_dist.solver.estimate.path_search import search_paths
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.observations import Paths
from semikhorn_dist.solver.model.problem import Problem, errors
from semikhorn_dist.solver.start.nearest import walks_to_pinned


def pins_enough(problem: Problem, belief: Belief, chart: Belief, localised: np.ndarray) -> bool:
    """Whether enough of the samples that were ``localised`` are pinned down to tell anything of the others."""
    others = localised[~problem.is_anchor[localised]]
    return problem.is_pinned(belief, chart)[others].sum() > SEARCH.growth * len(others)


def next_prior(problem: Problem, belief: Belief, chart: Belief) -> tuple[Belief, np.ndarray]:
    """Return the next search's prior, and the mask of settled samples: pinned, and where their neighbours put them.

    The others start again from the pinned samples that they resemble, from their tracks, and from the ``chart``.
    """
    held, pinned = problem.held(belief), problem.is_pinned(belief, chart)
    surest = held.expected_error <= np.quantile(held.expected_error, SEARCH.surest)
    walked = walks_to_pinned(problem, held, pinned | surest | problem.is_anchor, chart)
    settled = pinned & (errors(belief.positions, walked.positions) < SEARCH.settled * walked.expected_error)
    prior = walked.mixed(chart, (1 - settled.mean()) ** 2 / 2)
    if problem.graph.tracks:
        prior = follow_tracks(problem.graph.tracks, held)[1].mixed(prior)
    around = Belief.around(belief.points[settled, 0], problem.sample_spacing(chart) / 2)
    return prior.with_tails().replacing(settled, around), settled


def localise_all(
    problem: Problem, known: PathMap, paths: Paths, belief: Belief, chart: Belief, some: np.ndarray
) -> Belief:
    """Localise every sample, from the ``chart`` and from a ``belief`` in which ``some`` are localised already.

    Each sample's likeliest places are searched first. Samples that do not settle there get a wider search.
    """
    if not pins_enough(problem, belief, chart, some):
        return search_paths(known, paths, chart.or_anywhere().merged()).belief
    near = next_prior(problem, belief, chart)[0].heaviest(SEARCH.first)
    belief, before = search_paths(known, paths, near.merged()).belief, -1.0
    for number in range(SEARCH.passes):
        prior, settled = next_prior(problem, belief, chart)
        if not before + SEARCH.growth * (1 - before) < settled.mean() < 1:
            break
        if not number:
            prior = prior.beside(chart.or_anywhere())
        before = settled.mean()
        belief = belief.replacing(~settled, search_paths(known, paths[~settled], prior[~settled].merged()).belief)
    return belief
