"""Where a job's time went, and how much of it more nodes could save."""

from collections import defaultdict
from typing import Any

from semikhorn_dist.jobs.job import Task

_NODES = (4, 16, 64)


def effort(rounds: list[list[Task]], cpu_seconds: dict[str, float]) -> dict[str, Any]:
    """From the CPU time of each task, by its key.

    A round waits for the one before, and a station does its own tasks in turn. So the longest chain is the sum of each
    round's busiest worker. On nodes of one core, a round takes that long, or its share of all the round's work.
    """
    steps: dict[str, float] = {}
    chain, projected = 0.0, dict.fromkeys(_NODES, 0.0)
    for tasks in rounds:
        workers: dict[object, float] = defaultdict(float)
        for task in tasks:
            seconds = cpu_seconds.get(task.key, 0.0)
            steps[task.step] = steps.get(task.step, 0.0) + seconds
            workers[task.key if task.role == "shard" else (task.role, task.station)] += seconds
        chain += (longest := max(workers.values()))
        for nodes in projected:
            projected[nodes] += max(longest, sum(workers.values()) / nodes)
    projection = {str(nodes): seconds for nodes, seconds in projected.items()}
    return {"steps": steps, "total": sum(steps.values()), "longest_chain": chain, "projected": projection}
