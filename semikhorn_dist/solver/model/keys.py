"""Key samples: those whose place is known well enough to learn the map from."""

from dataclasses import dataclass

import numpy as np

from semikhorn_dist.solver.model.observations import Paths

CLUTTER = -1
"""The owner of a path that no source explains, in place of a source's number."""


@dataclass(frozen=True)
class Keys:
    """The key samples with their paths and estimates. Arrays are (key, ...), in a random order."""

    samples: np.ndarray
    paths: Paths
    positions: np.ndarray
    widths: np.ndarray
    """The standard deviation of each position."""
    clocks: np.ndarray
    """The (key, clock) clock offsets, as lengths. NaN where no path determines one."""
    owners: np.ndarray
    """The (key, station, slot) number of the source that explains each path, or ``CLUTTER``."""
    odds: np.ndarray
    """The (key, station, slot) factor that turns a path's density under its owner into the odds of that match."""
    chances: np.ndarray
    """The (key, station, slot) probability that each path comes from its owner."""

    @classmethod
    def unowned(
        cls, samples: np.ndarray, paths: Paths, positions: np.ndarray, widths: np.ndarray, clocks: np.ndarray
    ) -> "Keys":
        shape = paths.shares.shape
        return cls(samples, paths, positions, widths, clocks, np.full(shape, CLUTTER), np.zeros(shape), np.zeros(shape))

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, which: np.ndarray) -> "Keys":
        return Keys(*(values[which] for values in vars(self).values()))

    @property
    def unexplained(self) -> np.ndarray:
        return (self.chances < 0.5) & self.paths.found
