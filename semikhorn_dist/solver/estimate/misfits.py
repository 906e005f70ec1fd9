"""How badly each link fits the map at the place where its sample was found.

Misfits are (sample, station, 2), and NaN for a link that tells nothing. Summed over many links of a sound station,
the two values are about equal. For one that has moved, the first is several times the second.
"""

import numpy as np

from semikhorn_dist.constants import MAPPING
from semikhorn_dist.solver.estimate.power_search import PowerFix, station_misfits
from semikhorn_dist.solver.model.keys import Keys
from semikhorn_dist.solver.model.maps import PathMap, PowerMap

_BENEFIT = 0.02
"""A count of paths added to both values, so that a station with next to no source in sight is not judged by chance."""


def path_misfits(known: PathMap, keys: Keys) -> np.ndarray:
    """Return how many paths of each link the sources should explain at the key's position, and how many they do.

    Each source is weighted by how often it is in sight, since those that seldom are also fit paths by chance.
    """
    in_sight = (known.detection[known.nodes_at(keys.positions)] - MAPPING.least_detection).clip(0).sum(axis=2)
    expected = in_sight**2 @ (known.sources.stations[:, None] == np.arange(len(known.clutter)))
    found = (keys.chances * in_sight[np.arange(len(keys))[:, None, None], keys.owners]).sum(axis=2)
    tells = keys.paths.found[..., 0] & np.isin(np.arange(len(known.clutter)), known.sources.stations)
    return np.where(tells[..., None], np.stack([expected, found], axis=-1) + _BENEFIT, np.nan)


def power_misfits(known: PowerMap, values: np.ndarray, fix: PowerFix) -> np.ndarray:
    """Return each link's squared error of power, and the usual one of its station."""
    squares = station_misfits(known, values, fix)
    return np.stack([squares, known.usual_links + 0 * squares], axis=-1)
