"""What comes out: a position for every sample, and how it was reached."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from semikhorn_dist.jobs.job import Block


@dataclass(frozen=True)
class Chart:
    """The solver's result. Rows are samples, in order; NaN marks a sample that could not be placed."""

    positions: np.ndarray
    """(sample, 2), in the frame of the anchors."""
    is_anchor: np.ndarray
    radius90: np.ndarray
    """The (sample,) radius that should hold the true position 9 times in 10. 0 for anchors, NaN without anchors."""
    held_out: np.ndarray
    """(sample, 2): where an anchor was placed while its position was hidden. NaN for other samples."""
    nearest_anchors: np.ndarray
    """(sample, 2): the weighted nearest anchors under the same dissimilarity, for comparison."""
    heard: np.ndarray
    """(sample, station): whether the station heard the sample."""
    unfamiliar: np.ndarray
    """(sample,): whether the sample lies outside what the survey covers."""
    notes: dict[str, Any]
    """``chosen``, ``stages``, ``validation``, ``convergence``, ``stations``, ``unplaced``, ``suspect_anchors``,
    ``suspect_stations``, ``floors`` and ``warnings``, as they appear in summary.json."""
    z: np.ndarray
    """(sample,): NaN unless the anchors or the poses have a z."""
    floors: np.ndarray
    """The (sample,) index of each sample's floor in ``notes["floors"]``, or -1."""

    @property
    def has_scale(self) -> bool:
        return has_scale(self.notes)

    def floor_names(self, floors: np.ndarray | None = None) -> np.ndarray:
        """Return the floor names of the chart's samples, or of these floor indices. None where unknown."""
        names = np.array([*(floor["name"] for floor in self.notes.get("floors", ())), None], object)
        return names[self.floors if floors is None else floors]

    def first(self, count: int) -> "Chart":
        """Return the chart of the first ``count`` samples."""
        arrays = {name: values[:count] for name, values in vars(self).items() if name != "notes"}
        suspects = [sample for sample in self.notes.get("suspect_anchors", ()) if sample < count]
        return Chart(**arrays, notes=self.notes | {"suspect_anchors": suspects})

    def to_block(self) -> Block:
        return Block({name: value for name, value in vars(self).items() if name != "notes"}, self.notes)

    @classmethod
    def from_block(cls, block: Block) -> Self:
        count = len(block.arrays["radius90"])
        held = {"z": np.full(count, np.nan), "floors": np.full(count, -1)} | block.arrays
        arrays = {name: held[name] for name in cls.__annotations__ if name != "notes"}
        return cls(**arrays, notes=block.notes)


def has_scale(notes: dict[str, Any]) -> bool:
    """Whether a chart with these notes is in the frame of the anchors or poses. By default, any validated chart is."""
    return bool(notes.get("has_scale", notes["validation"]))
