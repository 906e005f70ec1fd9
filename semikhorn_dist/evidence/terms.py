"""The form in which all evidence is stated: terms of one sum of robust squares over named unknowns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
Entries = list[tuple[np.ndarray, np.ndarray | float]]
"""Columns of unknowns, each with its weights."""


@dataclass(frozen=True)
class Noise:
    """The prior of a term's errors. They follow Student's t, whose scale is learned from the errors themselves."""

    scale: float
    """In the unit of the errors."""
    freedom: float = 4.0
    """Degrees. Four keep 95 % of the efficiency of least squares."""
    leeway: float = 0.0
    """The deviation of the logarithm of the scale. At 0 the scale is known."""
    variety: float = 0.0
    """The same between groups of rows, such as stations or devices."""
    is_skewed: bool = False
    """Whether positive errors have a scale of their own, as ranges have that come round a corner."""
    first: float = 0.0
    """The scale from which learning sets out, if that is wider. A narrow one would confirm a poor start."""
    least: float = 0.01
    """Of the scale: the least that is learned. Data without noise would take it to 0."""


GAUSSIAN = 1e6
"""Degrees of freedom at which Student's t is a Gaussian."""


@dataclass(frozen=True)
class Term:
    """Rows of evidence, linearised at the present values of the unknowns. The axes of a row are wrong together."""

    name: str
    """Under which its learned noise is kept."""
    noise: Noise
    errors: np.ndarray
    """(row, axis): what was measured, less what is predicted."""
    columns: np.ndarray
    """(row, axis, entry): the unknowns on which each prediction depends."""
    slopes: np.ndarray
    """Likewise: the derivatives by those."""
    sizes: np.ndarray | float = 1.0
    """(row,): known factors on the scale."""
    groups: np.ndarray | None = None
    """(row,): those with one number share a scale."""
    growth: np.ndarray | float = 0.0
    """(row,): the logarithm of the scale grows in proportion to this, at a rate that is learned."""
    spells: np.ndarray | None = None
    """(row,): those with one number follow each other so closely that their errors may be the same.

    Only measurements have them, and only those can be wild.
    """
    earlier: np.ndarray | float = 0.0
    """(row,): how many more of its spell the filter has counted already."""
    places: np.ndarray | None = None
    """(row,): likewise, those that were made close together. Many of them tell little more of a station than one."""
    only_smooths: bool = False
    """Whether it is a prior of the nodes' course, which is to say nothing of the shared unknowns."""


@dataclass
class Unknowns:
    """One vector of all that is estimated: first each node's own values, and then those that all nodes share."""

    values: np.ndarray
    columns: Arrays = field(repr=False)
    """By name, the places in that vector."""
    nodes: int
    width: int
    """How many values each node has."""

    @classmethod
    def of(cls, own: Arrays, shared: Arrays) -> "Unknowns":
        """From (node, value) arrays, and from arrays of any shape."""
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
    """The (row, axis, entry) columns and slopes of a term, from pairs that broadcast to (row, axis)."""
    shape = np.broadcast_shapes(*(np.shape(each) for entry in entries for each in entry))
    columns, slopes = np.empty((*shape, len(entries)), np.int64), np.empty((*shape, len(entries)))
    for place, (own, slope) in enumerate(entries):
        columns[..., place], slopes[..., place] = own, slope
    return columns, slopes
