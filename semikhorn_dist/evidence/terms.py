"""The common form of all evidence: terms of one robust least-squares problem over named unknowns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
Entries = list[tuple[np.ndarray, np.ndarray | float]]
"""Pairs of indices into the vector of unknowns ("columns") and their weights in a linear expression."""


@dataclass(frozen=True)
class Noise:
    """The prior of a term's errors. They follow Student's t, whose scale is learned from the errors themselves."""

    scale: float
    """The prior scale, in the unit of the errors."""
    freedom: float = 4.0
    """The degrees of freedom. Four keep 95 % of the efficiency of least squares."""
    leeway: float = 0.0
    """The prior standard deviation of the log scale. At 0 the scale is fixed."""
    variety: float = 0.0
    """The standard deviation of the log scale between groups of rows, such as stations or devices."""
    is_skewed: bool = False
    """Whether positive errors have a wider scale of their own, as ranges do without line of sight."""
    first: float = 0.0
    """The scale at which learning starts, if it is wider than ``scale``. A narrow one would confirm a poor start."""
    least: float = 0.01
    """The smallest learned scale, as a fraction of ``scale``. Noise-free data would otherwise drive it to 0."""


GAUSSIAN = 1e6
"""Degrees of freedom at which Student's t is a Gaussian."""


@dataclass(frozen=True)
class Term:
    """Rows of residuals, linearised at the current unknowns. The axes of a row share one robust weight."""

    name: str
    """The key under which the term's learned noise is kept."""
    noise: Noise
    errors: np.ndarray
    """(row, axis): what was measured, less what is predicted."""
    columns: np.ndarray
    """(row, axis, entry): the unknowns on which each prediction depends."""
    slopes: np.ndarray
    """(row, axis, entry): the derivatives of each prediction with respect to those unknowns."""
    sizes: np.ndarray | float = 1.0
    """(row,): known factors on the scale."""
    groups: np.ndarray | None = None
    """(row,): group labels. Rows with the same label share a scale."""
    growth: np.ndarray | float = 0.0
    """(row,): the logarithm of the scale grows in proportion to this, at a rate that is learned."""
    spells: np.ndarray | None = None
    """(row,): labels of time windows ("spells"), within which errors may be correlated.

    Only measurements have spells, and only measurements can be rejected as outliers.
    """
    places: np.ndarray | None = None
    """(row,): labels of rows that were measured close together. Many such rows tell little more of a station than
    one."""
    only_smooths: bool = False
    """Whether the term is a smoothness prior on the tracks, which must not influence the shared unknowns."""


@dataclass
class Unknowns:
    """One vector of all that is estimated: first each node's own values, and then those that all nodes share."""

    values: np.ndarray
    columns: Arrays = field(repr=False)
    """By name, the indices into ``values``."""
    nodes: int
    width: int
    """How many values each node has."""

    @classmethod
    def of(cls, own: Arrays, shared: Arrays) -> "Unknowns":
        """Build the vector from the nodes' ``own`` (node, value) arrays and from ``shared`` arrays of any shape."""
        table, columns, start = np.hstack([*own.values()]), {}, 0
        places = np.arange(table.size).reshape(table.shape)
        for name, values in own.items():
            columns[name] = places[:, start : start + values.shape[1]]
            start += values.shape[1]
        start = table.size
        for name, values in shared.items():
            columns[name] = start + np.arange(values.size).reshape(values.shape)
            start += values.size
        return cls(np.concatenate([each.ravel() for each in (table, *shared.values())]), columns, *table.shape)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[self.columns[name]]

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        self.values[self.columns[name]] = values

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def own_size(self) -> int:
        return self.nodes * self.width

    def linear(
        self,
        name: str,
        noise: Noise,
        entries: Entries,
        target: np.ndarray | float = 0.0,
        **rows: Any,
    ) -> Term:
        """The term which says that a weighted sum is the ``target``. An entry is (row, axis) columns and weights."""
        columns, slopes = side_by_side(entries)
        return Term(name, noise, target - (slopes * self.values[columns]).sum(axis=2), columns, slopes, **rows)


def side_by_side(entries: Entries) -> tuple[np.ndarray, np.ndarray]:
    """Stack entries that broadcast to (row, axis) into a term's (row, axis, entry) columns and slopes."""
    shape = np.broadcast_shapes(*(np.shape(each) for entry in entries for each in entry))
    columns, slopes = np.empty((*shape, len(entries)), np.int64), np.empty((*shape, len(entries)))
    for place, (own, slope) in enumerate(entries):
        columns[..., place], slopes[..., place] = own, slope
    return columns, slopes
