"""Data association: which source explains each path of the key samples, and so where each source is in sight."""

from dataclasses import replace

import numba
import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.numerics.grid import cover, nodes
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.maps import PATH_CELLS, PathMap
from semikhorn_dist.solver.model.noise import residual
from semikhorn_dist.solver.model.observations import path_at
from semikhorn_dist.solver.model.sources import Sources, observe, source_at
from semikhorn_dist.solver.options import MAPPING


def associated(sources: Sources, groups: np.ndarray, keys: Keys, gate: float) -> Keys:
    """Give each source the path that fits it best, if any is within the gate and no other source fits that better."""
    owners, _ = _compared(sources, groups, keys, gate, np.zeros(len(sources), np.int64))
    timed = (owners != CLUTTER).any(axis=2) @ (groups[:, None] == np.arange(keys.clocks.shape[1]))
    return replace(keys, owners=owners, clocks=np.where(timed, keys.clocks, np.nan))


def rival_densities(sources: Sources, groups: np.ndarray, keys: Keys) -> np.ndarray:
    """(key, station, slot): how many of all keys' paths these sources are expected to give in a unit around each."""
    counts = np.bincount(keys.owners[keys.owners != CLUTTER], minlength=len(sources))
    return _compared(sources, groups, keys, 0.0, counts)[1]


def _compared(
    sources: Sources, groups: np.ndarray, keys: Keys, gate: float, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each path's owner, and the sum of the sources' densities, each times its count."""
    owners, densities = np.full(keys.owners.shape, CLUTTER), np.zeros(keys.owners.shape)
    clocks = np.ascontiguousarray(keys.clocks[:, groups])
    _associate(
        keys.paths.table, keys.positions, clocks, sources.table, sources.stations, gate**2, owners, counts, densities
    )
    return owners, densities


@numba.njit(cache=True, error_model="numpy")
def _associate(
    paths: np.ndarray,
    positions: np.ndarray,
    clocks: np.ndarray,
    sources: np.ndarray,
    stations: np.ndarray,
    gate: float,
    owners: np.ndarray,
    counts: np.ndarray,
    densities: np.ndarray,
) -> None:
    _, links, slots = owners.shape
    claims = np.zeros(owners.shape)
    for key in range(len(owners)):
        for s, b in enumerate(stations):
            source = source_at(sources, s)
            view, best, chosen = observe(source, positions[key, 0], positions[key, 1]), 0.0, 0
            for slot in range(slots):
                path = path_at(paths, (key * links + b) * slots + slot)
                if not path.share > 0:
                    break
                found = residual(source, path, view, clocks[key, b], 0.0, 0.0)
                densities[key, b, slot] += counts[s] * found.density if found.density > 0 else 0
                # A strong path is the less likely to be clutter.
                claim = found.density * np.sqrt(path.share)
                if found.misfit < gate and claim > best:
                    best, chosen = claim, slot
            if best > claims[key, b, chosen]:
                claims[key, b, chosen], owners[key, b, chosen] = best, s


def with_detection(known: PathMap, keys: Keys) -> PathMap:
    """With the detection probabilities and the clutter that these keys bear witness to."""
    grid, seen = cover(keys.positions, PATH_CELLS), np.zeros((len(keys), len(known.sources), 2), np.float32)
    key, station, slot = np.nonzero(keys.owners != CLUTTER)
    seen[key, keys.owners[key, station, slot], slot.clip(max=1)] = 1
    ranks = range(1, min(MAPPING.witnesses, len(keys)) + 1)
    distances, witnesses = KDTree(keys.positions).query(nodes(grid, PATH_CELLS), ranks)
    weights = (1 / (distances + distances.mean(axis=1, keepdims=True) + 1e-9) ** 2).astype(np.float32)
    weights /= weights.sum(axis=1, keepdims=True)
    detection = (weights[:, None] @ seen.reshape(len(seen), -1)[witnesses]).reshape(len(weights), -1, 2)
    # Far from all witnesses, a source is as likely to be in sight as anywhere.
    remote = 1 - 1 / (1 + (distances[:, :1, None] / (MAPPING.witness_reach * grid[2])) ** 2)
    detection += remote.astype(np.float32) * (seen.mean(axis=0) - detection) + np.float32(MAPPING.least_detection)
    left = keys.unexplained.sum(axis=0) / keys.paths.found[..., :1].sum(axis=0).clip(1)
    clutter = 1 + MAPPING.clutter_margin * np.column_stack([left[:, 0], left[:, 1:].sum(axis=1)])
    return replace(known, grid=grid, detection=detection, clutter=clutter, uncertainty=np.zeros((len(weights), 2, 2)))
