"""Rate control: how coarsely a station must round to keep its budget.

Every message has one dial, its coarseness. At 1, rounding adds little to the noise that the values have anyway. At 2,
the steps are twice as wide.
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
"""The values of the dial, up to 64. A rung is an eighth of a bit for each number that is sent."""
_EVENLY = 0.1
"""Of a step's bytes. It is shared evenly among its blocks, since even one with few links needs a heading."""
_NOTES_BYTES = 40
"""At most, of the notes that are added here."""

Encode = Callable[[float], Block]
"""It makes a block at a coarseness."""


def within_budget(
    plan: Plan, task: Task, blocks: Blocks, encode: Encode, links: int, portion: float | None = None
) -> Block:
    """The finest block that the station's budget allows, or with no budget the usual one.

    The station has heard ``links`` samples, of which a step with several blocks has a ``portion`` in this one. The
    note ``least`` is the budget under which even the coarsest block would take more than its share.
    """
    budget = plan.budget
    if not (budget.steers and budget.limit and links and plan.role(task.step) == "station"):
        return encode(1.0 if budget.rounds_off or task.step == "forward" else FINEST)
    share, earlier = plan.share(task.step), plan.steps_before(task.step)
    portion = 1.0 if portion is None else (1 - _EVENLY) * portion + _EVENLY / plan.blocks_of(task.step)
    keys = (plan.key(step, task.station, part) for step in earlier for part in range(plan.blocks_of(step)))
    # What the earlier steps have left of their shares goes to the later ones, in proportion to theirs.
    left = budget.limit * links * sum(map(plan.share, earlier)) - sum(size_of(blocks[key]) for key in keys)
    later = plan.share_of_keys - sum(map(plan.share, earlier))
    allowed = portion * share * (budget.limit * links + max(0, left) / later)
    made = cache(encode)

    def size(coarseness: float) -> int:
        return size_of(made(coarseness)) + _NOTES_BYTES

    rung = bisect_left(_LADDER[:-1], True, key=lambda coarseness: size(coarseness) <= allowed)
    least = math.ceil(size(_LADDER[-1]) / (portion * share * links))
    return replace(made(_LADDER[rung]), notes={"least": least, "links": links})
