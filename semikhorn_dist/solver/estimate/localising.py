"""Where a sample is, given the map. These are pure functions, and each sample is on its own."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.solver.estimate.path_search import search_paths
from semikhorn_dist.solver.estimate.radio import search_radio
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.maps import Landmarks, Map, PathMap
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.options import START


def localise(known: Map, observations: Observations | None, prior: Belief) -> Belief:
    """Bayes' rule for the paths, and then for the descriptors, as far as the map has a part for them."""
    belief = prior
    if observations and known.paths:
        paths = known.paths.clocks.read(observations.paths)
        belief = with_map_uncertainty(known.paths, search_paths(known.paths, paths, belief.with_tails()).belief)
    if observations and known.radio:
        belief = search_radio(known.radio, observations.descriptors, belief.with_tails())
    return belief


def with_map_uncertainty(known: PathMap, belief: Belief) -> Belief:
    return replace(belief, covariances=belief.covariances + known.uncertainty[known.nodes_at(belief.points)])


def among_landmarks(landmarks: Landmarks, alike: Neighbours) -> Belief:
    """The prior of new samples, from the fitted ones that they resemble most."""
    likeness = -START.new_sharpness * landmarks.sharpness * alike.dissimilarities.astype(np.float64).clip(max=1e30)
    return Belief.strongest(landmarks.positions[alike.indices], likeness, isotropic(landmarks.widths[alike.indices]))
