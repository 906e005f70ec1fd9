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

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, which: np.ndarray) -> "Keys":
        return Keys(*(values[which] for values in vars(self).values()))

    @property
    def unexplained(self) -> np.ndarray:
        return (self.owners == CLUTTER) & self.paths.found
