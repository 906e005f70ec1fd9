"""The pairs that fusion wants scored on the sparse path. A pair that both its samples list is requested only once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.station.fronthaul.pairs import as_lists


@dataclass(frozen=True)
class Pairs:
    """The requested pairs of some rows. A row's columns ascend, and are padded with its own sample number."""

    rows: slice
    columns: np.ndarray
    """(row, slot): sample numbers."""
    is_mutual: np.ndarray
    """(row, slot): whether the column's sample wants the value too."""

    @classmethod
    def of(cls, candidates: np.ndarray, rows: slice, mirrors: bool, known: "Pairs | None" = None) -> Self:
        """Build the pairs from the (row, candidate) lists of these ``rows``, leaving out those already ``known``."""
        own, ordered = np.arange(rows.start, rows.stop)[:, None], np.sort(candidates, axis=1)
        keys = _keys(own, ordered)[(ordered != own) & (np.diff(ordered, axis=1, prepend=-1) > 0)]
        keys = keys if known is None else keys[~_is_among(keys, np.sort(_keys(*known.both_ways())))]
        first, second = keys >> 32, keys & 0xFFFFFFFF
        is_mutual = _is_among(_keys(second, first), keys) & mirrors
        # Assign mutual pairs to their two samples by parity, so that the rows stay about equally long.
        is_asked = ~is_mutual | ((first < second) == ((first + second) % 2 == 0))
        counts = np.bincount(first[is_asked] - rows.start, minlength=len(own))
        return cls(
            rows, as_lists(counts, second[is_asked].astype(np.int32), own), as_lists(counts, is_mutual[is_asked], False)
        )

    @property
    def own(self) -> np.ndarray:
        """The (row, 1) sample numbers of the rows."""
        return np.arange(self.rows.start, self.rows.stop, dtype=np.int32)[:, None]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"columns": self.columns, "is_mutual": self.is_mutual}

    def both_ways(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the second samples of all requested pairs, followed by the mutual pairs reversed."""
        own, is_asked = np.broadcast_to(self.own, self.columns.shape), self.columns != self.own
        return (
            np.append(own[is_asked], self.columns[self.is_mutual]),
            np.append(self.columns[is_asked], own[self.is_mutual]),
        )

    def heard_by(self, heard: np.ndarray) -> np.ndarray:
        """Return the (heard row, slot) mask of the pairs of which a station heard both, given its (sample,) mask."""
        columns = self.columns[own := heard[self.rows]]
        return heard[columns] & (columns != self.own[own])

    def mirrored(self, values: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (row, slot) columns and ``values`` of the mutual pairs reversed, in at ``least`` so many slots."""
        rows = self.columns[self.is_mutual] - self.rows.start
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(values))
        columns = np.broadcast_to(self.own, self.columns.shape)[self.is_mutual]
        return as_lists(counts, columns[order], self.own, least), as_lists(
            counts, values[self.is_mutual][order], np.inf, least
        )


def _keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return rows.astype(np.int64) << 32 | columns


def _is_among(keys: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    if not len(ascending):
        return np.zeros(len(keys), bool)
    return ascending[np.searchsorted(ascending, keys).clip(max=len(ascending) - 1)] == keys
