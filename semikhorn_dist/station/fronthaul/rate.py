"""Rate control: how coarsely a station must round to keep its budget.

Every message has one parameter, its coarseness. At 1, quantisation adds little to the noise that the values have
anyway. At 2, the steps are twice as wide.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from semikhorn_dist.jobs.job import Block, Blocks, Task
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.jobs.traffic import size_of

FINEST = 1 / 16
_LADDER = [FINEST * 2 ** (rung / 8) for rung in range(81)]
"""The values of the coarseness that are tried, up to 64. Each saves an eighth of a bit a number over the one before."""
_EVENLY = 0.1
"""The fraction of a step's bytes that is split evenly among its blocks, since a block with few links needs more a
link."""
_USUAL_HEADING_BYTES, _HEADING_BYTES = 256, {"score": 80, "rescore": 80}
"""The bytes reserved for each block's header (names, shapes and steps) before the budget is shared out."""
_NOTES_BYTES = 40
"""The most bytes taken by the notes that :func:`within_budget` adds."""

Encode = Callable[[float], Block]
"""A function that encodes a block at a given coarseness."""


def within_budget(
    plan: Plan, task: Task, blocks: Blocks, encode: Encode, links: int, portion: float | None = None
) -> Block:
    """Encode the finest block that the station's budget allows. Without a budget, use the default coarseness.

    ``links`` is the number of samples that the station heard. If the step has several blocks, ``portion`` is the
    fraction of those in this one. The block's note ``least`` is the smallest budget that its coarsest encoding fits.
    """
    budget = plan.budget
    if not (budget.steers and budget.limit and links and plan.role(task.step) == "station"):
        return encode(1.0 if budget.rounds_off or task.step == "forward" else FINEST)
    share, earlier = plan.share(task.step), plan.steps_before(task.step)
    share *= 1.0 if portion is None else (1 - _EVENLY) * portion + _EVENLY / plan.blocks_of(task.step)
    # Each block of the CSI has a budget of its own, since the station does not count its links ahead.
    headings = _heading(task.step) if task.step == "forward" else _headings(plan, plan.station_steps)
    free, handed = budget.limit * links - headings, sum(map(plan.share, earlier))
    keys = (plan.key(step, task.station, part) for step in earlier for part in range(plan.blocks_of(step)))
    left = _headings(plan, earlier) + handed * free - sum(size_of(blocks[key]) for key in keys)
    # What the earlier steps have left goes to the later ones, in proportion to their shares.
    allowed = share * (free + max(0, left) / (plan.share_of_keys - handed))
    made = cache(encode)

    def size(coarseness: float) -> int:
        return size_of(made(coarseness)) + _NOTES_BYTES - _heading(task.step)

    rung = bisect_left(_LADDER[:-1], True, key=lambda coarseness: size(coarseness) <= allowed)
    least = math.ceil((headings + max(0, size(_LADDER[-1])) / share) / links)
    return replace(made(_LADDER[rung]), notes={"least": least, "links": links})


def _heading(step: str) -> int:
    return _HEADING_BYTES.get(step, _USUAL_HEADING_BYTES)


def _headings(plan: Plan, steps: list[str]) -> int:
    return sum(_heading(step) * plan.blocks_of(step) for step in steps)
