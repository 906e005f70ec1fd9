"""Clocks that stations share only roughly: each drifts slowly against the others, and jitters from packet to packet.

The drift is the delay that the paths of all devices have in common at about the same time. It is accepted only if some
devices predict it for the others, since along one track an error of position would look the same.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

from semikhorn_dist.constants import CLOCKS
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.observations import DEVICE_HEIGHT, LENGTH_VARIANCE
from semikhorn_dist.solver.model.sources import Source, observe

_WINDOWS = 4 * 2.0 ** np.arange(6)
"""The widths of the Gaussian windows, in steps of time, among which cross-validation chooses."""
_ROUNDS = 4
"""The rounds of backfitting between the devices' clocks and the stations'."""


@dataclass(frozen=True)
class Lateness:
    """The errors of length of each link's paths, summarised. Arrays are (key, station)."""

    means: np.ndarray
    """By how much a link's paths are longer than their sources say, beyond the key's clock."""
    weights: np.ndarray
    squares: np.ndarray
    """The weighted sum of the paths' squared differences from that mean."""
    counts: np.ndarray

    @classmethod
    def of(cls, known: PathMap, keys: Keys) -> "Lateness":
        key, station, slot = np.nonzero((keys.owners != CLUTTER) & np.isfinite(keys.paths.lengths))
        source, paths = (
            Source(*known.sources.table[keys.owners[key, station, slot]].T),
            keys.paths.values[key, station, slot],
        )
        expected = (
            observe(source, keys.positions[key, 0], keys.positions[key, 1], paths[:, DEVICE_HEIGHT]).length
            + keys.clocks[key, known.clocks.groups[station]]
        )
        late, chances = keys.paths.lengths[key, station, slot] - expected, keys.chances[key, station, slot]
        weights = chances / (source.length_noise**2 + paths[:, LENGTH_VARIANCE] + keys.widths[key] ** 2)

        def summed(values: np.ndarray) -> np.ndarray:
            shape = keys.owners.shape[:2]
            return np.bincount(key * shape[1] + station, values, shape[0] * shape[1]).reshape(shape)

        means = summed(weights * late) / (summed(weights) + 1e-30)
        return cls(means, summed(weights), summed(weights * np.square(late - means[key, station])), summed(chances))

    def against_peers(self, groups: np.ndarray, offsets: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return each link's mean less that of the other links on its clock, and the weight of that difference.

        ``offsets`` are first subtracted from the other links.
        """
        peers = (groups[:, None] == groups) & ~np.eye(len(groups), dtype=bool)
        others = self.weights @ peers + 1e-30
        gaps = self.means - (self.weights * (self.means - offsets)) @ peers / others
        return gaps, self.weights * others / (self.weights + others)


def drift(
    lateness: Lateness, before: np.ndarray, groups: np.ndarray, times: np.ndarray, runs: np.ndarray
) -> np.ndarray:
    """Estimate the total (key, station) drift.

    The earlier estimate ``before`` has been subtracted from the paths already. ``times`` are in whole steps.
    """
    lateness = Lateness(lateness.means + before, *list(vars(lateness).values())[1:])
    gaps, weights = lateness.against_peers(groups, before)
    ticks = csr_array((np.ones(len(times)), (times, np.arange(len(times)))))

    def smoothed(values: np.ndarray, weights: np.ndarray, window: float) -> np.ndarray:
        sums = np.array([ticks @ (weights * values), ticks @ weights])
        total, mass = gaussian_filter1d(sums, window, axis=1, mode="constant", truncate=3)[:, times]
        # At times far from all keys, the drift shrinks to 0.
        return total / (mass + weights.sum(axis=0) / (np.count_nonzero(weights, axis=0) + 1) / window + 1e-30)

    def foretold(window: float) -> float:
        halves = [(runs % 2 == half)[:, None] for half in range(2)]
        found = sum(~half * smoothed(gaps, weights * half, window) for half in halves)
        return float((weights * np.square(gaps - found)).sum())

    window = min(_WINDOWS, key=foretold)
    if foretold(window) > (1 - CLOCKS.least_drift) * (weights * np.square(gaps)).sum():
        return 0 * before
    for _ in range(_ROUNDS):
        before = before + (smoothed(*lateness.against_peers(groups, before), window) - before) * 0.7
    return before


def jitters(lateness: Lateness, groups: np.ndarray) -> bool:
    """Whether paths agree so much better within links than between them that the shared clock only does harm."""
    gaps, weights = lateness.against_peers(groups)
    both = (lateness.counts > 1.5) & (weights > 1e-9 * weights.max())
    if both.sum() < CLOCKS.fewest_pairs:
        return False
    within = np.median(lateness.squares[both] / (lateness.counts[both] - 1))
    return bool(np.median((weights * gaps**2)[both]) > CLOCKS.jitter * within)
