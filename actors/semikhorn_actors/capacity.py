"""Refuse a job that cannot fit, before its work starts."""

import shutil
from pathlib import Path

import psutil

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.store.dataset import is_url
from semikhorn_dist.jobs.footprint import footprint
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan

_RAY_BYTES = 600e6
_ACTOR_BYTES, _ACTOR_BYTES_A_SAMPLE = 160e6, 1200
"""What an idle actor keeps."""


def check_memory(job: Job, node: str, free: float, cpus: int, stations: int, solvers: int) -> None:
    """Check one node, which hosts this many stations and solvers; fusion stands with the solvers."""
    needs = footprint(job)
    peak = max(
        min(cpus, stations) * needs.station_bytes,
        solvers and needs.fusion_bytes,
        solvers * needs.solver_bytes,
    )
    total = peak + (_ACTOR_BYTES + _ACTOR_BYTES_A_SAMPLE * job.samples) * (stations + solvers + 1)
    if total > free:
        raise InputError(
            f"The job needs about {total / 1e9:.1f} GB of memory on {node}, which has {free / 1e9:.1f} GB free. "
            f"{_remedy(job)}, or spread the stations over a cluster with --address."
        )


def check_this_machine(job: Job, solvers: int) -> None:
    free = psutil.virtual_memory().available - _RAY_BYTES
    check_memory(job, "this machine", free, psutil.cpu_count() or 1, len(job.stations), solvers)


def check_disk(job: Job, store: str, copied_bytes: int) -> None:
    if is_url(store):
        return
    folder = Path(store)
    used = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if (total := footprint(job).disk_bytes + copied_bytes - used) > free:
        raise InputError(
            f"The job needs about {total / 1e9:.2g} GB for {store}, where {free / 1e9:.2g} GB are free. "
            f"{_remedy(job)}, free some space, or give --store on another disk."
        )


def _remedy(job: Job) -> str:
    return "Chart fewer samples at a lower perplexity" if Plan(job).sparse else 'Set path = "sparse" in the config'
