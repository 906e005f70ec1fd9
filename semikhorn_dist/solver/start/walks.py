"""Random walks on the affinity: a sample lies near the known points at which its walks end.

Unlabelled samples carry the walks, so an anchor counts for a sample that does not resemble it at all
when a chain of similar samples joins the two.
"""

import numba
import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.constants import START
from semikhorn_dist.numerics.kernels import kernel

_KEPT = 12
"""The number of ends that are kept for each sample: half as many again as a belief has components."""
_FEWEST_STEPS, _MOST_STEPS = 6, 40
_WEAKEST_STEP = 2e-3
"""The least probability of a step that is followed. Less likely ones cost time, and change nothing."""


def walk_ends(
    affinity: csr_array, known: np.ndarray, ends: np.ndarray, chances: np.ndarray, restart: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the likeliest known samples at which each sample's walks end, and their chances, both (sample, end).

    At every step a walk jumps, with the chance ``restart``, to one of the sample's own ``ends``, by ``chances``.
    A known sample's row is that of a walk that never stops at itself.
    """
    steps = int(np.clip(START.walk_steps * len(known) / known.sum(), _FEWEST_STEPS, _MOST_STEPS))
    graph = (
        affinity.indptr.astype(np.int64),
        affinity.indices.astype(np.int32),
        affinity.data.astype(np.float64),
    )
    own = (
        np.ascontiguousarray(ends[:, :_KEPT], np.int32),
        np.ascontiguousarray(chances[:, :_KEPT], np.float64),
    )
    found = own
    for rows in [np.flatnonzero(~known)] * steps + [np.arange(len(known))]:
        found = _step(*graph, known, rows, own[0], restart * own[1], *found, numba.get_num_threads())
    return found


@kernel(parallel=True, error_model="numpy")
def _step(
    starts: np.ndarray,
    neighbours: np.ndarray,
    affinities: np.ndarray,
    known: np.ndarray,
    rows: np.ndarray,
    own_ends: np.ndarray,
    own_chances: np.ndarray,
    ends: np.ndarray,
    chances: np.ndarray,
    threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    new_ends, new_chances = np.empty((len(known), _KEPT), np.int32), np.empty((len(known), _KEPT))
    for thread in numba.prange(threads):
        mass, touched = np.zeros(len(known)), np.empty(len(known), np.int32)
        for sample in rows[thread * len(rows) // threads : (thread + 1) * len(rows) // threads]:
            count = 0
            for k in range(own_ends.shape[1]):
                count = _add(mass, touched, count, own_ends[sample, k], own_chances[sample, k])
            for edge in range(starts[sample], starts[sample + 1]):
                other, share = neighbours[edge], affinities[edge]
                if other == sample or share < _WEAKEST_STEP:
                    continue
                if known[other]:
                    count = _add(mass, touched, count, other, share)
                else:
                    for k in range(ends.shape[1]):
                        count = _add(mass, touched, count, ends[other, k], share * chances[other, k])
            # A walk that has nowhere else to go ends where it is.
            mass[sample] = 1e-200 * (mass[sample] > 0)
            _keep_likeliest(mass, touched[:count], new_ends[sample], new_chances[sample])
    return new_ends, new_chances


@numba.njit(inline="always")
def _add(mass: np.ndarray, touched: np.ndarray, count: int, end: int, chance: float) -> int:
    if chance <= 0:
        return count
    if mass[end] == 0:
        touched[count] = end
        count += 1
    mass[end] += chance
    return count


@kernel(error_model="numpy")
def _keep_likeliest(mass: np.ndarray, touched: np.ndarray, ends: np.ndarray, chances: np.ndarray) -> None:
    """Move the heaviest entries of ``mass`` into one row, normalised, and clear ``mass``."""
    for k in range(_KEPT):
        ends[k], chances[k] = touched[0], 0
    for end in touched:
        chance, mass[end] = mass[end], 0
        place = _KEPT - 1
        if chance > chances[place]:
            while place > 0 and chance > chances[place - 1]:
                ends[place], chances[place] = ends[place - 1], chances[place - 1]
                place -= 1
            ends[place], chances[place] = end, chance
    total = chances.sum()
    for k in range(_KEPT):
        chances[k] /= total
