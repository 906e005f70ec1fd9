"""Where a job's time went, and how much of it more nodes could save."""

import math
from collections import defaultdict
from typing import Any

from semikhorn_dist.jobs.job import Task
from semikhorn_dist.numerics.sharing import Spent

_NODES = (4, 16, 64)


def effort(rounds: list[list[Task]], spent: dict[str, Spent]) -> dict[str, Any]:
    """Summarise the seconds ``spent`` by task key. The longest chain is the critical path, on unlimited nodes."""
    steps: dict[str, float] = defaultdict(float)
    whole = Spent()
    for tasks in rounds:
        # A round waits for the one before, and a station does its own tasks in turn.
        workers: dict[object, Spent] = defaultdict(Spent)
        for task in tasks:
            own = spent.get(task.key, Spent())
            steps[task.step] += _seconds(own, 1)
            workers[task.key if task.role == "shard" else (task.role, task.station)].batches.append([own])
        whole.batches.append([*workers.values()])
    return {
        "steps": dict(steps),
        "total": _seconds(whole, 1),
        "longest_chain": _seconds(whole, math.inf),
        "projected": {str(nodes): _seconds(whole, nodes) for nodes in _NODES},
    }


def _seconds(spent: Spent, nodes: float) -> float:
    """Estimate the time on single-core nodes. A batch takes its longest piece or its work per node, if that is more."""
    return spent.own + sum(
        max([sum(_seconds(piece, 1) for piece in batch) / nodes, *(_seconds(piece, nodes) for piece in batch)])
        for batch in spent.batches
    )
