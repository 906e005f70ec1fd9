"""How fusion asks a station for pairs, and how the station sends their local dissimilarities.

A station is asked only for pairs of which it has heard both samples, and answers in the order of the question.
"""

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.numerics.coding import companded, expanded
from semikhorn_dist.parts.part import Part
from semikhorn_dist.station.fronthaul.codec import CODED, Reader, Writer

_STEP = 1 / 3
"""Of the deviation of a block's companded values, at coarseness 1. Rounding then adds 1 % to their variance."""
_EXACT_BITS, _MOST_BITS = 32, 16
"""Those of single precision, and the most of a companded value."""
_NAME = "dissimilarity"


def all_pairs(plan: Plan, rows: slice, heard: np.ndarray) -> np.ndarray:
    """(heard row, sample): the pairs that a station sends on the dense path, given its (sample,) mask."""
    own = np.flatnonzero(heard[rows])
    is_asked = np.tile(heard, (len(own), 1))
    if plan.mirrors:
        is_asked[:, rows] &= np.arange(rows.stop - rows.start) > own[:, None]
    return is_asked


def question_block(columns: np.ndarray, is_asked: np.ndarray) -> Block:
    """The (row, slot) ``columns`` that are asked for. They ascend in a row, and are sent as the gaps between them."""
    writer, is_first = Writer(), is_asked & (is_asked.cumsum(axis=1, dtype=np.int32) == 1)
    writer.whole(is_asked.sum(axis=1))
    writer.whole(columns[is_first])
    writer.whole(np.diff(columns[is_asked], prepend=0)[~is_first[is_asked]])
    return writer.block()


def get_question(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The same two arrays, with each row's columns in its first slots."""
    reader = Reader(block.arrays[CODED])
    counts = reader.whole()
    is_asked = as_lists(counts, np.ones(counts.sum(), bool), False)
    gaps = np.zeros(is_asked.shape, np.int32)
    gaps[counts > 0, 0] = reader.whole()
    gaps[:, 1:][is_asked[:, 1:]] = reader.whole()
    return gaps.cumsum(axis=1, dtype=np.int32), is_asked


def as_lists(counts: np.ndarray, values: np.ndarray, fill: np.ndarray | float, least: int = 1) -> np.ndarray:
    """(row, slot), where each row has the next ``counts`` of the ``values``, and then ``fill``."""
    is_filled = np.arange(counts.max(initial=least)) < counts[:, None]
    lists = np.full(is_filled.shape, fill, values.dtype)
    lists[is_filled] = values
    return lists


def scores_block(writer: Writer, plan: Plan, values: np.ndarray, typical: float, coarseness: float) -> Block:
    """``typical`` is the value of a typical pair, around which the built-in codec spends its bits."""
    levels = None if writer.codec else _levels(plan, values, typical, coarseness)
    writer.note([typical, levels])
    if levels:
        writer.whole(companded(values, typical, levels))
    else:
        writer.put(values, None)
    return writer.block(_NAME)


def get_scores(block: Block, is_asked: np.ndarray, codec: Part | None, station: int) -> np.ndarray:
    """(heard row, column), with 0 for the pairs that were not asked for."""
    reader, local = Reader(block.arrays[_NAME], codec, station), np.zeros(is_asked.shape, np.float32)
    typical, levels = reader.note()
    # A lossy codec may ring below 0.
    local[is_asked] = expanded(reader.whole(), typical, levels) if levels else reader.get().clip(0)
    return local


def _levels(plan: Plan, values: np.ndarray, typical: float, coarseness: float) -> int | None:
    """Of the companded scale, or None for single precision. The setting ``bits`` decides, as far as a budget allows."""
    bits = plan.job.settings.bits
    if not plan.budget.rounds_off or (bits and not plan.budget.steers):
        return None if bits in (None, _EXACT_BITS) else 2**bits
    spread = float(np.std(values / (values + np.float32(typical)), dtype=np.float64)) if values.size else 0.0
    # A power of two, so that the rounding of the input does not move every code's limits.
    spread = 2 ** round(np.log2(max(spread, 2.0**-_MOST_BITS)))
    return int(np.clip(round(1 / (_STEP * coarseness * spread)), 2, 2 ** min(bits or _MOST_BITS, _MOST_BITS)))
