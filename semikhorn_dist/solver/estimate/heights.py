"""Each device's height, given the map: from the lengths and directions of its paths, and from panels' elevations.

One sample barely tells it, so all those of a device count together, under a prior. Heights are from the users' level.
"""

from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.constants import RANSAC
from semikhorn_dist.solver.estimate.adjustment import linearised_paths
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.noise import student
from semikhorn_dist.solver.model.observations import DEVICE_HEIGHT, ELEVATION
from semikhorn_dist.solver.model.sources import HEIGHT, Source, SourceKind, observe, wrap

_REWEIGHTINGS = 5


@dataclass(frozen=True)
class Explained:
    """The keys' paths that have an owner, as flat arrays."""

    key: np.ndarray
    owner: np.ndarray
    clock: np.ndarray
    """The index of each path's clock in the keys' flattened clocks."""
    paths: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, known: PathMap, keys: Keys) -> "Explained":
        key, station, _ = at = np.nonzero(keys.owners != CLUTTER)
        clock = key * known.clocks.count + known.clocks.groups[station]
        return cls(key, keys.owners[at], clock, keys.paths.values[at], keys.chances[at])

    def linearised(self, table: np.ndarray, keys: Keys) -> tuple[np.ndarray, ...]:
        clocks = np.nan_to_num(keys.clocks).ravel()[self.clock]
        return linearised_paths(self.paths, table, self.owner, keys.positions[self.key], clocks)


def height_evidence(known: PathMap, keys: Keys) -> tuple[np.ndarray, np.ndarray]:
    """Return the (key,) precisions of the heights that the paths give, and those heights times the precisions."""
    used, sources = Explained.of(known, keys), known.sources
    _, errors, precisions, slopes = used.linearised(sources.table, keys)
    weights = precisions * used.chances[:, None]
    by_height = slopes[..., HEIGHT] * np.where(sources.inverted, 1, -1)[used.owner, None]
    columns = np.stack([-slopes[..., 0], -slopes[..., 1], by_height, errors], axis=-1)
    # The Schur complement eliminates the clocks, and then the position.
    totals = np.bincount(used.clock, weights[:, 1])[used.clock] + 1e-30
    totals = np.where(known.clocks.held[used.clock % known.clocks.count], np.inf, totals)
    for column in columns[:, 1].T:
        column -= np.bincount(used.clock, weights[:, 1] * column)[used.clock] / totals
    normal = np.zeros((len(keys), 4, 4))
    np.add.at(normal, used.key, (columns * weights[..., None]).swapaxes(1, 2) @ columns)
    taken = normal[:, 2:3, :2] @ np.linalg.solve(normal[:, :2, :2] + np.eye(2), normal[:, :2, 2:])
    precision, score = (normal[:, 2, 2:] - taken[:, 0]).T

    direct, regressors, distances = _direct_paths(known, keys, used)
    *fit, noise = known.panels[sources.stations[used.owner[direct]]].T
    errors = wrap(used.paths[direct, ELEVATION] - (regressors * fit).sum(axis=0))
    slope, weights = fit[-1] / distances, used.chances[direct] * student(errors, noise**2)[1]
    precision = precision + np.bincount(used.key[direct], np.nan_to_num(weights * slope**2), len(keys))
    score = score + np.bincount(used.key[direct], np.nan_to_num(weights * slope * errors), len(keys))
    return precision, precision * keys.paths.values[:, 0, 0, DEVICE_HEIGHT] + score


def with_heights_read(known: PathMap, keys: Keys) -> PathMap:
    """Return the map with each panel's model of elevations fitted, and the virtual anchors below the users marked."""
    used, sources = Explained.of(known, keys), known.sources
    flipped = replace(sources, inverted=~sources.inverted)
    now, other = (used.chances * np.log(used.linearised(each.table, keys)[0]) for each in (sources, flipped))
    flips = (np.bincount(used.owner, other - now, len(sources)) > 1) & (sources.kinds != SourceKind.STATION)
    (direct, regressors, _), panels = _direct_paths(known, keys, used), known.panels.copy()
    stations, elevations = sources.stations[used.owner[direct]], used.paths[direct, ELEVATION]
    for b in np.flatnonzero(np.bincount(stations) >= 4 * RANSAC.fewest_paths):
        own = stations == b
        panels[b] = _panel(elevations[own], regressors[:, own].T, used.chances[direct][own])
    return replace(known, sources=replace(sources, inverted=sources.inverted ^ flips), panels=panels)


def _direct_paths(known: PathMap, keys: Keys, used: Explained) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mask of direct paths with an elevation, their (3, path) regressors, and their distances.

    The regressors are those of the model in ``PathMap.panels``.
    """
    direct = (known.sources.kinds[used.owner] == SourceKind.STATION) & np.isfinite(used.paths[:, ELEVATION])
    source, heights = Source(*known.sources.table[used.owner[direct]].T), used.paths[direct, DEVICE_HEIGHT]
    x, y = keys.positions[used.key[direct]].T
    view = observe(source, x, y, heights)
    distances, ahead = view.length - source.delay, np.abs(view.length_y * source.cos - view.length_x * source.sin)
    return direct, np.array([np.ones(len(ahead)), ahead, (heights - source.height) / distances]), distances


def _panel(elevations: np.ndarray, regressors: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Fit one row of ``PathMap.panels`` by robust regression, starting from the circular mean of the elevations."""
    fit = np.array([np.angle(chances @ np.exp(1j * np.pi * elevations)) / np.pi, 0, 0])
    for _ in range(_REWEIGHTINGS):
        errors = wrap(elevations - regressors @ fit)
        noise = np.median(np.abs(errors)) + 1e-6
        roots = np.sqrt(chances * student(errors, noise**2)[1])
        fit += np.linalg.lstsq(regressors * roots[:, None], errors * roots)[0]
    return np.append(fit, noise)
