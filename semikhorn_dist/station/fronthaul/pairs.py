"""The pairs for which fusion asks the stations, and how a station sends their local dissimilarities.

A pair is asked for once. The station answers only where it has heard both samples, in the order of the question.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.jobs.job import Block, Blocks
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.numerics.coding import companded, expanded
from semikhorn_dist.parts.part import Part
from semikhorn_dist.station.fronthaul.codec import CODED, Reader, Writer

_USUAL_LEVELS, _FEWEST_LEVELS = 64, 2
"""Of the companded scale, at coarseness 1 and at the most. Near pairs take a fifth of the scale, and so four bits."""
_EXACT_BITS = 32
_NAME = "dissimilarity"


@dataclass(frozen=True)
class Pairs:
    """Of the sparse path, ascending by row and then by column. Both are sample numbers."""

    rows: np.ndarray
    columns: np.ndarray
    is_mutual: np.ndarray
    """Whether the column's sample wants the value too."""

    @classmethod
    def of(cls, candidates: np.ndarray, rows: slice, mirrors: bool, known: "Pairs | None" = None) -> Self:
        """From the (row, candidate) lists of these ``rows``, but for the pairs that are ``known`` already."""
        own = np.arange(rows.start, rows.stop)[:, None]
        ordered = np.sort(candidates, axis=1)
        keys = _keys(own, ordered)[(ordered != own) & (np.diff(ordered, axis=1, prepend=-1) > 0)]
        keys = keys if known is None else keys[~_is_among(keys, np.sort(_keys(*known.both_ways())))]
        first, second = keys >> 32, keys & 0xFFFFFFFF
        is_mutual = _is_among(_keys(second, first), keys) & mirrors
        # Each of the two gets half of their pairs, so that the rows stay about equally long.
        is_asked = ~is_mutual | ((first < second) == ((first + second) % 2 == 0))
        return cls(first[is_asked].astype(np.int32), second[is_asked].astype(np.int32), is_mutual[is_asked])

    def both_ways(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns, followed by those of the mutual pairs the other way round."""
        return np.append(self.rows, self.columns[self.is_mutual]), np.append(self.columns, self.rows[self.is_mutual])

    def to_block(self, rows: slice) -> Block:
        """The columns are sent as the gaps between them, and the first of a row against the row's own number."""
        writer, is_first = Writer(), np.diff(self.rows, prepend=-1) > 0
        writer.whole(np.bincount(self.rows - rows.start, minlength=rows.stop - rows.start))
        writer.whole((self.columns - self.rows)[is_first])
        writer.whole(np.diff(self.columns, prepend=0)[~is_first])
        writer.whole(self.is_mutual)
        return writer.block()

    @classmethod
    def from_block(cls, block: Block, rows: slice) -> Self:
        reader = Reader(block.arrays[CODED])
        counts = reader.whole()
        own = np.repeat(np.arange(rows.start, rows.stop, dtype=np.int32), counts)
        starts, gaps = (counts.cumsum() - counts)[counts > 0], np.zeros(len(own), np.int64)
        firsts = reader.whole() + own[starts]
        gaps[np.diff(own, prepend=-1) == 0] = reader.whole()
        sums = gaps.cumsum()
        columns = sums + np.repeat(firsts - sums[starts], counts[counts > 0])
        return cls(own, columns.astype(np.int32), reader.whole() > 0)


def as_lists(rows: np.ndarray, columns: np.ndarray, part: slice, least: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Pairs that ascend by row, as (row, slot) columns, and which slots they fill. Any other names the row itself."""
    counts = np.bincount(rows - part.start, minlength=part.stop - part.start)
    is_filled = np.arange(max(least, counts.max())) < counts[:, None]
    lists = np.repeat(np.arange(part.start, part.stop, dtype=np.int32)[:, None], is_filled.shape[1], axis=1)
    lists[is_filled] = columns
    return lists, is_filled


@dataclass(frozen=True)
class Question:
    """What one block of local dissimilarities is to hold."""

    rows: slice
    is_asked: np.ndarray
    """(row, column)."""
    columns: np.ndarray | None = None
    """(row, column): the sample of each entry. On the dense path, the columns are all samples."""
    pairs: Pairs | None = None

    @classmethod
    def of(cls, plan: Plan, blocks: Blocks, lists: str, part: int) -> Self:
        """``lists`` is the step in which fusion has listed the pairs, on the sparse path."""
        rows = plan.rows(part)
        if plan.sparse:
            pairs = Pairs.from_block(blocks[plan.key(lists, part=part)], rows)
            columns, is_asked = as_lists(pairs.rows, pairs.columns, rows)
            return cls(rows, is_asked, columns, pairs)
        is_asked = np.ones((rows.stop - rows.start, plan.job.samples), bool)
        if plan.mirrors:
            is_asked[:, rows] = ~np.tri(len(is_asked), dtype=bool)
        return cls(rows, is_asked)

    def answered(self, heard: np.ndarray) -> np.ndarray:
        """(heard row, column): the entries that a station sends, given which samples it has heard."""
        own = heard[self.rows]
        return self.is_asked[own] & (heard if self.columns is None else heard[self.columns[own]])


def scores_block(writer: Writer, plan: Plan, values: np.ndarray, typical: float, coarseness: float) -> Block:
    """``typical`` is the value of a typical pair, around which the built-in codec spends its bits."""
    levels = None if writer.codec else _levels(plan, coarseness)
    writer.note([typical, levels])
    if levels:
        writer.whole(companded(values, typical, levels))
    else:
        writer.put(values, None)
    return writer.block(_NAME)


def get_scores(block: Block, answered: np.ndarray, codec: Part | None, station: int) -> np.ndarray:
    """(heard row, column), with 0 for the entries that were not sent."""
    reader, local = Reader(block.arrays[_NAME], codec, station), np.zeros(answered.shape, np.float32)
    typical, levels = reader.note()
    # A lossy codec may ring below 0.
    local[answered] = expanded(reader.whole(), typical, levels) if levels else reader.get().clip(0)
    return local


def _levels(plan: Plan, coarseness: float) -> int | None:
    """None for single precision. The setting ``bits`` decides, as far as a budget allows."""
    bits, graded = plan.job.settings.bits, max(_FEWEST_LEVELS, round(_USUAL_LEVELS / coarseness))
    if plan.budget.rounds_off and (plan.budget.steers or not bits):
        return min(graded, 2 ** (bits or _EXACT_BITS))
    return None if bits in (None, _EXACT_BITS) else 2**bits


def _keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return rows.astype(np.int64) << 32 | columns


def _is_among(keys: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    if not len(ascending):
        return np.zeros(len(keys), bool)
    return ascending[np.searchsorted(ascending, keys).clip(max=len(ascending) - 1)] == keys
