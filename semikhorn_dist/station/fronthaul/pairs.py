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
"""The quantiser step at coarseness 1, in deviations of a block's companded values. It adds 1 % to their variance."""
_EXACT_BITS, _MOST_BITS = 32, 16
"""The bits of a single-precision value, and the most bits of a companded one."""
_NAME = "dissimilarity"


def all_pairs(plan: Plan, rows: slice, heard: np.ndarray) -> np.ndarray:
    """Return the (heard row, sample) mask of the pairs that a station sends on the dense path.

    ``heard`` is the station's (sample,) mask.
    """
    own = np.flatnonzero(heard[rows])
    is_asked = np.tile(heard, (len(own), 1))
    if plan.mirrors:
        is_asked[:, rows] &= np.arange(rows.stop - rows.start) > own[:, None]
    return is_asked


def question_block(columns: np.ndarray, is_asked: np.ndarray) -> Block:
    """Encode a request for the (row, slot) ``columns`` where ``is_asked``.

    They ascend in a row, and are delta-coded.
    """
    writer, is_first = Writer(), is_asked & (is_asked.cumsum(axis=1, dtype=np.int32) == 1)
    writer.whole(is_asked.sum(axis=1))
    writer.whole(columns[is_first])
    writer.whole(np.diff(columns[is_asked], prepend=0)[~is_first[is_asked]])
    return writer.block()


def get_question(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Decode a :func:`question_block` into ``columns`` and ``is_asked``, with each row's columns in its first slots."""
    reader = Reader(block.arrays[CODED])
    counts = reader.whole()
    is_asked = as_lists(counts, np.ones(counts.sum(), bool), False)
    gaps = np.zeros(is_asked.shape, np.int32)
    gaps[counts > 0, 0] = reader.whole()
    gaps[:, 1:][is_asked[:, 1:]] = reader.whole()
    return gaps.cumsum(axis=1, dtype=np.int32), is_asked


def as_lists(counts: np.ndarray, values: np.ndarray, fill: np.ndarray | float, least: int = 1) -> np.ndarray:
    """Split ``values`` into rows of ``counts`` entries, as a (row, slot) array that is padded with ``fill``."""
    is_filled = np.arange(counts.max(initial=least)) < counts[:, None]
    lists = np.full(is_filled.shape, fill, values.dtype)
    lists[is_filled] = values
    return lists


def scores_block(writer: Writer, plan: Plan, values: np.ndarray, typical: float, coarseness: float) -> Block:
    """Encode local dissimilarities. The built-in codec compands them around ``typical``, a typical pair's value."""
    levels = None if writer.codec else _levels(plan, values, typical, coarseness)
    writer.note([typical, levels])
    if levels:
        writer.whole(companded(values, typical, levels))
    else:
        writer.put(values, None)
    return writer.block(_NAME)


def get_scores(block: Block, is_asked: np.ndarray, codec: Part | None, station: int) -> np.ndarray:
    """Decode the (heard row, column) dissimilarities, with 0 for the pairs that were not asked for."""
    reader, local = Reader(block.arrays[_NAME], codec, station), np.zeros(is_asked.shape, np.float32)
    typical, levels = reader.note()
    # A lossy codec may ring below 0.
    local[is_asked] = expanded(reader.whole(), typical, levels) if levels else reader.get().clip(0)
    return local


def _levels(plan: Plan, values: np.ndarray, typical: float, coarseness: float) -> int | None:
    """Return the number of quantiser levels, or None for single precision. ``bits`` decides, within the budget."""
    bits = plan.job.settings.bits
    if not plan.budget.rounds_off or (bits and not plan.budget.steers):
        return None if bits in (None, _EXACT_BITS) else 2**bits
    spread = float(np.std(values / (values + np.float32(typical)), dtype=np.float64)) if values.size else 0.0
    # Round to a power of two, so that rounding noise in the input does not move every quantiser threshold.
    spread = 2 ** round(np.log2(max(spread, 2.0**-_MOST_BITS)))
    return int(np.clip(round(1 / (_STEP * coarseness * spread)), 2, 2 ** min(bits or _MOST_BITS, _MOST_BITS)))
