"""Data association: which source explains each path of the key samples, and so where each source is in sight."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import MAPPING
from semikhorn_dist.numerics.grid import cover, nodes
from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.maps import PATH_CELLS, PathMap
from semikhorn_dist.solver.model.noise import clutter_volume, residual
from semikhorn_dist.solver.model.observations import DEVICE_HEIGHT, path_at
from semikhorn_dist.solver.model.sources import observe, source_at

_ROUNDS = 5
"""The rounds of expectation-maximisation between the rates of detection and clutter, and the paths' probabilities."""


def associated(known: PathMap, keys: Keys) -> Keys:
    """Give each source the path that fits it best, if any is within the gate and no other source fits that better.

    The probability of each match follows from the rates of detection and of clutter, which are estimated with it.
    """
    owners, fits = _owners(known, keys)
    sources, at = known.sources, np.nonzero(owners != CLUTTER)
    key, station, slot = at
    rank, volumes, densities = slot.clip(max=1), *fits[at].T
    found = keys.paths.found.sum(axis=0)
    counts, chances = np.column_stack([found[:, 0], found[:, 1:].sum(axis=1)]), np.full(len(key), 0.5)
    for _ in range(_ROUNDS):
        detected = np.bincount(2 * owners[at] + rank, chances, 2 * len(sources)).reshape(-1, 2)
        clutter = 1 + counts - np.bincount(2 * station + rank, chances, counts.size).reshape(-1, 2)
        odds = (1 + detected[owners[at], rank]) / clutter[station, rank] * volumes
        chances = odds * densities / (1 + odds * densities)
    return _owned(known, keys, owners, odds, chances)


def recognised(known: PathMap, keys: Keys) -> Keys:
    """Associate paths as :func:`associated` does, but with a finished map's rates, so that keys are independent."""
    owners, fits = _owners(known, keys)
    key, station, slot = at = np.nonzero(owners != CLUTTER)
    rank, volumes, densities = slot.clip(max=1), *fits[at].T
    odds = (
        known.detection[known.nodes_at(keys.positions)[key], owners[at], rank] / known.clutter[station, rank] * volumes
    )
    return _owned(known, keys, owners, odds, odds * densities / (1 + odds * densities))


def _owners(known: PathMap, keys: Keys) -> tuple[np.ndarray, np.ndarray]:
    sources, clocks = known.sources, np.ascontiguousarray(keys.clocks[:, known.clocks.groups])
    owners, fits, gate = np.full(keys.owners.shape, CLUTTER), np.zeros((*keys.owners.shape, 2)), MAPPING.gate**2
    _associate(
        keys.paths.table, keys.positions, clocks, sources.table, sources.stations, known.span, gate, owners, fits
    )
    return owners, fits


def _owned(known: PathMap, keys: Keys, owners: np.ndarray, odds: np.ndarray, chances: np.ndarray) -> Keys:
    """Return the keys with these owners. ``odds`` and ``chances`` list only the paths that have an owner."""
    spread, groups = np.zeros((2, *owners.shape)), known.clocks.groups
    spread[:, owners != CLUTTER] = odds, chances
    timed = (owners != CLUTTER).any(axis=2) @ (groups[:, None] == np.arange(keys.clocks.shape[1])) | known.clocks.held
    return replace(keys, owners=owners, odds=spread[0], chances=spread[1], clocks=np.where(timed, keys.clocks, np.nan))


@kernel(error_model="numpy")
def _associate(
    paths: np.ndarray,
    positions: np.ndarray,
    clocks: np.ndarray,
    sources: np.ndarray,
    stations: np.ndarray,
    span: float,
    gate: float,
    owners: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Set each path's owner, and its ``fits``: its volume of clutter, and its density under that owner."""
    _, links, slots = owners.shape
    claims = np.zeros(owners.shape)
    for key in range(len(owners)):
        for s, b in enumerate(stations):
            source = source_at(sources, s)
            view = observe(source, positions[key, 0], positions[key, 1], paths[key * links * slots, DEVICE_HEIGHT])
            best, chosen = 0.0, 0
            volume = density = 0.0
            for slot in range(slots):
                path = path_at(paths, (key * links + b) * slots + slot)
                if not path.share > 0:
                    break
                found = residual(source, path, view, clocks[key, b], 0.0, 0.0)
                claim = found.density * path.odds
                if found.misfit < gate and claim > best:
                    best, chosen, volume, density = claim, slot, clutter_volume(path, span), found.density
            if best > claims[key, b, chosen]:
                claims[key, b, chosen], owners[key, b, chosen] = best, s
                fits[key, b, chosen, 0], fits[key, b, chosen, 1] = volume, density


def with_detection(known: PathMap, keys: Keys) -> PathMap:
    """Return the map with the detection probabilities and the rates of clutter estimated from these keys."""
    grid, seen = cover(keys.positions, PATH_CELLS), np.zeros((len(keys), len(known.sources), 2), np.float32)
    key, station, slot = np.nonzero(keys.owners != CLUTTER)
    seen[key, keys.owners[key, station, slot], slot.clip(max=1)] = keys.chances[key, station, slot]
    ranks = range(1, min(MAPPING.witnesses, len(keys)) + 1)
    distances, witnesses = KDTree(keys.positions).query(nodes(grid, PATH_CELLS), ranks)
    weights = (1 / (distances + distances.mean(axis=1, keepdims=True) + 1e-9) ** 2).astype(np.float32)
    weights /= weights.sum(axis=1, keepdims=True)
    detection = (weights[:, None] @ seen.reshape(len(seen), -1)[witnesses]).reshape(len(weights), -1, 2)
    # Far from all keys, a source's detection probability falls back to its mean over the site.
    remote = 1 - 1 / (1 + (distances[:, :1, None] / (MAPPING.witness_reach * grid[2])) ** 2)
    detection += remote.astype(np.float32) * (seen.mean(axis=0) - detection) + np.float32(MAPPING.least_detection)
    left = (keys.paths.found - keys.chances).sum(axis=0) / keys.paths.found[..., :1].sum(axis=0).clip(1)
    # No place is quite free of clutter: it has as much as one unknown source gives.
    clutter = np.column_stack([left[:, 0], left[:, 1:].sum(axis=1)]) + MAPPING.first_detection[1]
    return replace(known, grid=grid, detection=detection, clutter=clutter, uncertainty=np.zeros((len(weights), 2, 2)))
