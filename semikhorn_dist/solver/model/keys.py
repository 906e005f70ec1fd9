"""Key samples: those whose place is known well enough to learn the map from."""

from dataclasses import dataclass

import numpy as np

from semikhorn_dist.solver.model.observations import Paths

CLUTTER = -1
"""In place of a source's number."""


@dataclass(frozen=True)
class Keys:
    """Arrays are (key, ...), in a random order."""

    samples: np.ndarray
    paths: Paths
    positions: np.ndarray
    widths: np.ndarray
    """The standard deviation of each position."""
    clocks: np.ndarray
    """(key, clock), as lengths. NaN where nothing tells one."""
    owners: np.ndarray
    """(key, station, slot): the source that explains each path, or ``CLUTTER``."""
    odds: np.ndarray
    """Likewise: times the path's density under that source, the odds that it is the source's and not something else."""
    chances: np.ndarray
    """Likewise: the probability of that."""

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
