"""How badly each link fits the map at the place where its sample was found.

Each function gives (sample, station, 2), NaN for a link that tells nothing. Summed over many links of a sound station,
the two values are about equal. For one that has moved, the first is several times the second.
"""

import numpy as np

from semikhorn_dist.solver.estimate.bias_search import link_likelihoods
from semikhorn_dist.solver.estimate.power_search import PowerFix, station_misfits
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.keys import Keys
from semikhorn_dist.solver.model.maps import (
    BEND,
    DETOUR,
    DIRECTION_NOISE,
    LATENESS,
    LENGTH_NOISE,
    BiasMap,
    PathMap,
    PowerMap,
)
from semikhorn_dist.solver.model.observations import Paths
from semikhorn_dist.solver.model.sources import wrap
from semikhorn_dist.solver.options import MAPPING

_USUAL_SQUARE = 1.4
"""The mean square of Gaussian errors, in the variance of Student's t with two degrees of freedom that fits them."""
_WORST_SQUARE = 9.0
"""Three deviations. Walls make a quarter of the ranges wrong, so it takes about half to accuse a station."""
_BENEFIT = 0.02
"""Paths that each link is given either way, so that a station with next to none in sight is not judged by chance."""


def path_misfits(known: PathMap, keys: Keys) -> np.ndarray:
    """How many of its paths the sources should explain there, and how many they do.

    Each source counts as often as it is in sight, since those that seldom are also fit paths by chance.
    """
    in_sight = (known.detection[known.nodes_at(keys.positions)] - MAPPING.least_detection).clip(0).sum(axis=2)
    expected = in_sight**2 @ (known.sources.stations[:, None] == np.arange(len(known.clutter)))
    found = (keys.chances * in_sight[np.arange(len(keys))[:, None, None], keys.owners]).sum(axis=2)
    tells = keys.paths.found[..., 0] & np.isin(np.arange(len(known.clutter)), known.sources.stations)
    return np.where(tells[..., None], np.stack([expected, found], axis=-1) + _BENEFIT, np.nan)


def reading_misfits(known: BiasMap, paths: Paths, belief: Belief) -> np.ndarray:
    """The squared error of its range or its angle, whichever is worse, and the usual one."""
    sources, places = known.stations.sources, belief.positions
    view, first = sources.view(places[:, None]), Paths(paths.values[:, sources.stations, 0])
    clocks, here = (
        link_likelihoods(known, paths, places[:, None], belief.scatter)[1],
        known.table[known.nodes_at(places)],
    )
    late = first.lengths - view.length - clocks * known.has_free_clock - here[..., DETOUR]
    late /= here[..., LENGTH_NOISE] * np.where(late > 0, here[..., LATENESS], 1)
    turned = wrap(first.directions - view.direction - here[..., BEND]) / here[..., DIRECTION_NOISE]
    squares = np.full(paths.values.shape[:2], np.nan)
    squares[:, sources.stations] = np.fmax(late**2, turned**2).clip(max=_WORST_SQUARE)
    return np.stack([squares, _USUAL_SQUARE + 0 * squares], axis=-1)


def power_misfits(known: PowerMap, values: np.ndarray, fix: PowerFix) -> np.ndarray:
    """The squared error of its power, and the station's usual one."""
    squares = station_misfits(known, values, fix)
    return np.stack([squares, known.usual_links + 0 * squares], axis=-1)
