"""Carry out a job in this process, without Ray."""

import math
from dataclasses import replace

from semikhorn_dist.data import Anchors, Dataset, Poses
from semikhorn_dist.fusion.tasks import Fusion
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.checks import check_job
from semikhorn_dist.jobs.job import Block, Job, Task
from semikhorn_dist.jobs.plan import plan
from semikhorn_dist.methods.task import Solver
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.parts.rounds import Respondent
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.shards import Shard
from semikhorn_dist.station.signal.checks import check_dataset
from semikhorn_dist.station.tasks import Station

_MOST_HELD_BYTES = 2**30


def chart_locally(
    dataset: Dataset,
    anchors: Anchors,
    settings: Settings,
    blocks: dict[str, Block] | None = None,
    poses: Poses | None = None,
) -> Chart:
    """Do the tasks that the actors would do. Blocks of the same dataset in ``blocks`` are reused."""
    return chart_job(dataset, Job.of(dataset, anchors, settings, poses), blocks)


def chart_job(dataset: Dataset, job: Job, blocks: dict[str, Block] | None = None) -> Chart:
    check_job(job, check_dataset(dataset)[:, [station.number for station in job.stations]])
    blocks = {} if blocks is None else blocks
    tasks = [task for tasks in plan(job) for task in tasks]
    work_locally(dataset, job, tasks, blocks)
    return Chart.from_block(blocks[tasks[-1].key])


def work_locally(dataset: Dataset, job: Job, tasks: list[Task], blocks: dict[str, Block]) -> None:
    """Run the tasks whose blocks are not yet in ``blocks``, and add their blocks to it."""
    for task in tasks:
        if task.key not in blocks:
            with using_threads():
                blocks[task.key] = _worker(dataset, task).work(job, task, blocks)


def _worker(dataset: Dataset, task: Task) -> Station | Fusion | Solver | Shard:
    if task.role == "station" and (number := task.station) is not None:
        return Station(lambda: dataset.stations[number])
    if task.role == "solver":
        return Solver(Respondent(dataset.stations.__getitem__))
    return Fusion() if task.role == "fusion" else Shard()


def in_memory(dataset: Dataset) -> Dataset:
    """Load the dataset's CSI into memory, unless it is large.

    Stations read their CSI several times, and each reading would trace or unpack it anew.
    """
    if not dataset.has_channels or 8 * sum(math.prod(s.values.shape) for s in dataset.stations) > _MOST_HELD_BYTES:
        return dataset
    return replace(dataset, stations=tuple(replace(s, values=s.values[:]) for s in dataset.stations))
