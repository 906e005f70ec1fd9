"""Charts from known samples: the anchors that each sample resembles, and those at which its random walks end."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, logsumexp, softmax

from semikhorn_dist.constants import START
from semikhorn_dist.data import Anchors
from semikhorn_dist.fusion.weights import nearness
from semikhorn_dist.numerics.interpolation import select, spacings
from semikhorn_dist.snekhorn.affinity import Affinity
from semikhorn_dist.solver.model.belief import TINY, Belief, isotropic
from semikhorn_dist.solver.model.graph import remoteness
from semikhorn_dist.solver.model.problem import Problem, errors
from semikhorn_dist.solver.start.walks import walk_ends


def nearest_anchors(problem: Problem) -> Belief:
    """Return a belief that puts each sample at its most similar anchors, weighted by exp(-dissimilarity)."""
    return _around(problem, problem.anchors, problem.anchor_reach, *likely_anchors(problem))


def walks_to_anchors(problem: Problem) -> Belief:
    return _walked(problem, problem.anchors, problem.anchor_reach, likely_anchors(problem))


def walks_to_pinned(problem: Problem, belief: Belief, pinned: np.ndarray, chart: Belief) -> Belief:
    """Return the belief from random walks that end at the ``pinned`` samples, as if those were anchors.

    ``belief`` gives their positions, and ``chart`` is the estimate that came before it.
    """
    known = Anchors(np.flatnonzero(pinned), belief.positions[pinned])
    walked = _walked(problem, known, problem.reach(known), _nearest_on_graph(problem, known.samples))
    if not (tracks := problem.graph.tracks):
        return walked
    # Behind a corner all places look alike. Only the time since it was last pinned tells how far a device has got.
    before, after = tracks.graph.nonzero()
    strides = errors(chart.positions[before], chart.positions[after]) / tracks.graph.data
    both = pinned[before] & pinned[after]
    if both.any():
        strides = (errors(belief.positions[before], belief.positions[after]) / tracks.graph.data)[both]
    stride = problem.settings.anchor_width * np.median(strides)
    gone = stride * remoteness(tracks.graph, known.samples)[0].clip(max=1e9)
    least = np.minimum(gone, np.maximum(chart.expected_error, errors(chart.positions, walked.positions)))
    return replace(walked, covariances=isotropic(np.maximum(walked.widths, least[:, None])))


def walk_affinity(problem: Problem) -> Affinity:
    return problem.graph.affinity(min(problem.settings.walk_perplexity, problem.samples / 2))


def sharpness(problem: Problem) -> float:
    """The factor that makes exp(-dissimilarity) best pick the other places that stand near an anchor.

    An anchor need not resemble all its neighbours, since some are behind a wall or hear other stations. So the factor
    makes it likeliest that one of them is picked, as ``fusion/weights.py`` does, and not each in its turn.
    """
    anchors = problem.anchors
    lists = select(problem.to_anchors, anchors.samples)
    distances = errors(anchors.positions[lists.indices], anchors.positions[:, None])
    listed = np.isfinite(lists.dissimilarities) & (distances > 0)
    rows = listed.any(axis=1)
    gaps, listed = np.where(listed, lists.dissimilarities, np.inf).astype(np.float64)[rows], listed[rows]
    gaps = np.where(listed, gaps - gaps.min(axis=1, keepdims=True, initial=np.inf), 0)
    if not gaps.any():
        return 1.0
    target = nearness(np.where(listed, distances[rows], np.inf), START.near * problem.anchor_spacing)
    typical = np.median(gaps[gaps > 0])
    usual, deviation = START.log_sharpness

    def loss(log_factor: float) -> float:
        picks = log_softmax(np.where(listed, -np.exp(log_factor) * gaps / typical, -1e30), axis=1)
        return ((log_factor - usual) / deviation) ** 2 / 2 - logsumexp(picks, b=target, axis=1).sum()

    return float(np.exp(minimize_scalar(loss, bounds=(0, 6), method="bounded").x) / typical)


def likely_anchors(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The sample numbers of each sample's nearest anchors, and their weights."""
    samples, lists = problem.anchors.samples, problem.to_anchors
    listed = np.isfinite(lists.dissimilarities)
    ends = np.where(listed, samples[lists.indices], _nearest_on_graph(problem, samples)[0])
    # Far from all anchors, which of them is the least unlike says little.
    fading = (START.sharp_reach * problem.anchor_spacing / (problem.anchor_reach[:, None] + 1e-9)).clip(max=1)
    likeness = -sharpness(problem) * fading * lists.dissimilarities.astype(float).clip(max=1e30)
    return ends, softmax(np.where(listed, likeness, -1e300), axis=1)


def _nearest_on_graph(problem: Problem, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nearest = remoteness(problem.graph.edges, samples)[1][:, None]
    return np.where(nearest < 0, samples[0], nearest), np.ones(nearest.shape)


def _walked(problem: Problem, known: Anchors, reach: np.ndarray, jumps: tuple[np.ndarray, np.ndarray]) -> Belief:
    is_known = np.zeros(problem.samples, bool)
    is_known[known.samples] = True
    ends, chances = walk_ends(walk_affinity(problem).matrix, is_known, *jumps, problem.settings.walk_restart)
    return _around(problem, known, reach, ends, chances)


def _around(problem: Problem, known: Anchors, reach: np.ndarray, samples: np.ndarray, weights: np.ndarray) -> Belief:
    """Return a mixture of known samples, each as wide as its gap to the next or to the sample, whichever is more."""
    positions, cells = np.zeros((problem.samples, 2)), np.ones(problem.samples)
    positions[known.samples] = known.positions
    cells[known.samples] = np.sqrt(spacings(known.positions) * problem.anchor_spacing)
    # Beyond the survey's own size, a long way is as likely a detour, or a slower device.
    gaps = np.maximum(cells[samples], np.minimum(reach, reach**START.detour_exponent)[:, None])
    widths = problem.settings.anchor_width * gaps
    return Belief.strongest(positions[samples], np.log(weights + TINY), isotropic(widths))
