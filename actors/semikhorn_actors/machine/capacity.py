"""Refuse a job that cannot fit, before its work starts."""

import shutil
from pathlib import Path

from semikhorn_actors.machine.limits import free_memory, usable_cpus
from semikhorn_actors.team.placement import Node
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.store.dataset import is_url
from semikhorn_dist.jobs.footprint import footprint
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan

_RAY_BYTES = 600e6
_ACTOR_BYTES, _ACTOR_BYTES_A_SAMPLE = 160e6, 1200
"""The memory that an idle actor keeps: a fixed part, and a part for each key sample."""


def this_machine() -> Node:
    return Node("", "this machine", usable_cpus(), free_memory())


def check_memory(job: Job, node: Node, hosts: int, solvers: int, upkeep: float = 0) -> None:
    """Refuse a job that does not fit in the memory of a node with ``hosts`` station actors and ``solvers`` solvers.

    Fusion is counted on the solvers' nodes. ``upkeep`` is any further memory that is needed, in bytes.
    """
    idle = (_ACTOR_BYTES + _ACTOR_BYTES_A_SAMPLE * job.keyed.samples) * (hosts + solvers + 1)
    _check_fit(job, node, _peak(job, min(max(1, node.cpus), hosts), solvers) + idle + upkeep)


def check_embedded(job: Job, hosts: int, solvers: int) -> None:
    check_memory(job, this_machine(), hosts, solvers, _RAY_BYTES)


def check_without_ray(job: Job) -> None:
    _check_fit(job, this_machine(), _peak(job, 1, 1))


def _peak(job: Job, stations: int, solvers: int) -> int:
    """Return the peak memory in bytes when this many station tasks, or this many solver tasks, run at once."""
    needs = footprint(job)
    return max(stations * needs.station_bytes, solvers and needs.fusion_bytes, solvers * needs.solver_bytes)


def _check_fit(job: Job, node: Node, total: float) -> None:
    if total > node.memory:
        raise InputError(
            f"The job needs about {total / 1e9:.1f} GB of memory on {node.name}, where {node.memory / 1e9:.1f} GB "
            f"are free for it. {_remedy(job)}, ask for more memory if this is a batch job or a container, or "
            "spread the stations over a cluster with --address."
        )


def check_disk(job: Job, store: str, copied_bytes: int) -> None:
    if is_url(store):
        return
    folder = Path(store)
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    total = footprint(job).disk_bytes + copied_bytes
    if total > free:
        total -= sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    if total > free:
        raise InputError(
            f"The job needs about {total / 1e9:.2g} GB for {store}, where {free / 1e9:.2g} GB are free. "
            f"{_remedy(job)}, free some space, or give --store on another disk."
        )


def _remedy(job: Job) -> str:
    return "Chart fewer samples at a lower perplexity" if Plan(job).sparse else 'Set path = "sparse" in the config'
