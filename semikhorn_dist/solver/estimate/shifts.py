"""By how much each station's directions are off on a finished map, as after it was calibrated anew."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.solver.estimate.heights import Explained, height_evidence
from semikhorn_dist.solver.estimate.localising import on_paths
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.maps import Map
from semikhorn_dist.solver.model.observations import DIRECTION, DIRECTION_VARIANCE, Observations, Paths
from semikhorn_dist.solver.model.sources import wrap

_BLURS = 0.03 * 0.5 ** np.arange(6)
"""The assumed deviation of the shifts in each round, in units of direction. The first is about two degrees."""


def direction_shifts(known: Map, observations: Observations, prior: Belief, is_unsure: np.ndarray) -> np.ndarray:
    """Estimate the (station,) shifts of the stations in the mask ``is_unsure``. The others get 0.

    Localising alternates with updating the shifts, whose assumed deviation shrinks in each round.
    """
    shifts, heights = np.zeros(len(is_unsure)), np.zeros(len(prior))
    if not known.paths:
        return shifts
    path_map = known.paths.with_own_clocks() if known.drifts else known.paths
    path_map, read = replace(path_map, null=-np.inf), path_map.read(observations)
    for blur in _BLURS:
        values = read.at_heights(heights).values
        values[..., DIRECTION] = wrap(values[..., DIRECTION] - shifts[:, None])
        values[..., DIRECTION_VARIANCE] += np.square(blur * is_unsure)[:, None]
        keys = on_paths(path_map, Paths(values), prior)[1]
        used = Explained.of(path_map, keys)
        _, errors, precisions, _ = used.linearised(path_map.sources.table, keys)
        stations, weights = path_map.sources.stations[used.owner], used.chances * precisions[:, 0]
        pulls, holds = (np.bincount(stations, each, len(shifts)) for each in (weights * errors[:, 0], weights))
        shifts += is_unsure * pulls / (holds + blur**-2)
        if known.height_spread:
            precision, weighted = height_evidence(path_map, keys)
            heights = weighted / (precision + known.height_spread**-2)
    return shifts
