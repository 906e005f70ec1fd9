"""Find where samples are on a given map. These are pure functions, and treat each sample independently."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semikhorn_dist.constants import SEARCH, START
from semikhorn_dist.data import Timeline
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.solver.estimate.association import associated, recognised
from semikhorn_dist.solver.estimate.heights import height_evidence
from semikhorn_dist.solver.estimate.misfits import path_misfits, power_misfits
from semikhorn_dist.solver.estimate.path_search import search_paths
from semikhorn_dist.solver.estimate.power_search import PowerFix, search_powers
from semikhorn_dist.solver.estimate.radio import search_radio
from semikhorn_dist.solver.model.belief import Belief, inverted, isotropic, widths_of
from semikhorn_dist.solver.model.evidence import ReadingMap
from semikhorn_dist.solver.model.keys import Keys
from semikhorn_dist.solver.model.maps import Landmarks, Map, PathMap
from semikhorn_dist.solver.model.observations import Observations, Paths
from semikhorn_dist.solver.readings.fitting import Placed
from semikhorn_dist.solver.readings.gathering import Gathered


class Localised(NamedTuple):
    belief: Belief
    heights: np.ndarray
    power_fix: PowerFix | None
    misfits: np.ndarray | None
    """The (sample, station, 2) misfits of the links, as ``misfits.py`` defines them."""
    positions: np.ndarray
    """The positions from before the belief was widened for lack of evidence, which points to no better place."""
    before: Belief
    """The belief before the readings were applied."""


def localise(known: Map, observations: Observations | None, prior: Belief) -> Localised:
    """Update the prior with the paths or powers, the descriptors and the readings, as far as the map covers them.

    Where devices differ in height, the search by paths is repeated at the likeliest height.
    """
    belief, heights, fix, misfits, lacking = prior, np.zeros(len(prior)), None, None, np.zeros(len(prior))
    if observations and known.paths:
        path_map = known.paths.with_own_clocks() if known.drifts else known.paths
        belief, keys = on_paths(path_map, paths := path_map.read(observations), prior)
        if known.height_spread:
            precision, weighted = height_evidence(path_map, keys)
            heights = weighted / (precision + known.height_spread**-2)
            belief, keys = on_paths(path_map, paths := paths.at_heights(heights), prior)
        evidence, misfits = np.zeros(len(prior)), path_misfits(path_map, keys)
        if path_map.usual_evidence > 0:
            evidence = evidence_at(path_map, paths, belief)
            lacking = (1 - evidence / path_map.usual_evidence).clip(0, 1)
        belief = with_doubts(path_map, evidence, belief, prior)
    if observations and known.powers:
        fix = search_powers(known.powers, values := known.powers.read(observations.levels))
        belief, misfits = fix.beside(prior, known.powers), power_misfits(known.powers, values, fix)
    if observations and known.radio:
        belief = search_radio(known.radio, observations.descriptors, belief.with_tails())
    # A sample on new ground is drawn to the fitted ground by every part of the map. Only its poor evidence shows that.
    kept = isotropic(lacking**2 * prior.expected_error / np.sqrt(2))[:, None]
    positions, before = belief.positions, replace(belief, covariances=belief.covariances + kept)
    if not (observations and known.of_readings):
        return Localised(before, heights, fix, misfits, positions, before)
    found = smoothed_anew(known.of_readings, observations.readings, observations.levels, None, before)
    if not known.paths:
        heights, misfits = found.heights, found.misfits
    return Localised(found.belief, heights, fix, misfits, found.belief.positions, before)


def smoothed_anew(
    known: ReadingMap, readings: np.ndarray, levels: np.ndarray, timeline: Timeline | None, before: Belief
) -> Placed:
    """Place new samples on the map of readings. The other maps' belief ``before`` is used if it was in the fit."""
    return Gathered.of(known.dialect, readings, levels, timeline, before if "fixes" in known.noises else None).placed(
        known
    )


def on_paths(known: PathMap, paths: Paths, prior: Belief) -> tuple[Belief, Keys]:
    """Localise by paths on a finished map. Returns the belief, and the samples as keys at their likeliest places."""
    fix = search_paths(known, paths, prior.with_tails())
    keys = Keys.unowned(np.arange(len(paths)), paths, fix.belief.points[:, 0], fix.belief.widths[:, 0], fix.clocks)
    return fix.belief, recognised(known, keys)


def explained(known: PathMap, paths: Paths, belief: Belief) -> Keys:
    """The samples as keys at their likeliest places, with their clocks and the owners of their paths."""
    clocks = search_paths(known, paths, belief.heaviest()).clocks
    keys = Keys.unowned(np.arange(len(paths)), paths, belief.points[:, 0], belief.widths[:, 0], clocks)
    return associated(known, keys)


def evidence_at(known: PathMap, paths: Paths, belief: Belief) -> np.ndarray:
    """Return the (sample,) log-likelihood ratio of the paths, within a map cell of each sample's likeliest place."""
    return search_paths(known, paths, Belief.around(belief.points[:, 0], known.grid[2])).evidence


def as_unsure_as(known: PathMap, paths: Paths, belief: Belief) -> Belief:
    """Widen the belief by how far each sample moves under these ``paths``, such as its own at another height."""
    moves = search_paths(known, paths, Belief.around(belief.points[:, 0], known.grid[2])).belief.points[:, :1]
    return replace(
        belief, covariances=belief.covariances + isotropic(np.linalg.norm(moves - belief.points[:, :1], axis=2))
    )


def with_doubts(known: PathMap, evidence: np.ndarray, belief: Belief, prior: Belief) -> Belief:
    """Add the map's uncertainty to the belief, and widen it towards the ``prior`` where the evidence is unusually poor.

    Laplace's approximation assumes that each path is matched correctly. In a side street, most matches are chance.
    """
    covariances = belief.covariances + known.uncertainty[known.nodes_at(belief.points)]
    if known.usual_evidence > 0:
        own, usual = evidence.clip(0), known.usual_evidence
        share = (own.clip(max=usual) + SEARCH.chance_evidence) / (usual + SEARCH.chance_evidence)
        widest = isotropic(np.maximum(widths_of(covariances), prior.expected_error[:, None]))
        trust = share[:, None, None, None] ** SEARCH.temper
        covariances = inverted(trust * inverted(covariances) + (1 - trust) * inverted(widest))
    return replace(belief, covariances=covariances)


def among_landmarks(landmarks: Landmarks, alike: Neighbours) -> Belief:
    """The prior of new samples, from the fitted ones that they resemble most."""
    likeness = -START.new_sharpness * landmarks.sharpness * alike.dissimilarities.astype(np.float64).clip(max=1e30)
    return Belief.strongest(landmarks.positions[alike.indices], likeness, isotropic(landmarks.widths[alike.indices]))
