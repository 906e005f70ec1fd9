"""Simulate a case, chart it in this process, and score the chart."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.plan import plan
from semikhorn_dist.numerics.randomness import random_subset
from semikhorn_dist.planning.bound import Bound
from semikhorn_dist.planning.case import Case
from semikhorn_dist.simulation.channel import BATCH
from semikhorn_dist.simulation.radio import Radio

_MOST_MAPPED = 4000
_MOST_HELD_BYTES = 2**30


@dataclass(frozen=True)
class Outcome:
    figures: dict[str, float] = field(default_factory=dict)
    """By the names in ``FIGURES``. Empty if the run failed."""
    places: list[list[float]] = field(default_factory=list)
    """x, y and the error of some samples, for maps."""
    reason: str = ""
    """Why the run failed."""
    started: float = 0.0
    ended: float = 0.0

    @property
    def error(self) -> float:
        return self.figures.get("mean_error", np.nan)


FIGURES = ("mean_error", "median_error", "p95_error", "placed", "bound", "bytes_sent")


def carry_out(case: Case, check: Callable[[Job], None] | None = None) -> Outcome:
    """``check`` may refuse the job before any channel is traced."""
    from semikhorn_dist.library.local import chart_job

    started, radio = time.time(), Radio(case.site)
    dataset, truth = radio.dataset(), radio.users.positions
    anchors, poses = case.survey.taken(case.site, dataset)
    job = replace(Job.of(dataset, anchors, case.settings, poses), unit_m=1.0)
    if check:
        check(job)
    if 8 * sum(np.prod(station.values.shape) for station in dataset.stations) <= _MOST_HELD_BYTES:
        # Stations read their CSI several times, and each reading would trace it anew.
        dataset = replace(dataset, stations=tuple(replace(s, values=s.values[:]) for s in dataset.stations))
    blocks: dict[str, Block] = {}
    positions = chart_job(dataset, job, blocks).positions
    scored = np.delete(np.arange(len(truth)), anchors.samples)
    placed = np.isfinite(positions[scored]).all(axis=1)
    # If samples without a position did not count, a layout would gain by not hearing the hard ones.
    guessed = np.where(placed[:, None], positions[scored], radio.floor.area.centroid.coords[0])
    errors = np.linalg.norm(guessed - truth[scored], axis=1)
    some = random_subset(len(scored), _MOST_MAPPED, "mapped")
    tasks = (task for tasks in plan(job) for task in tasks)
    figures = (
        float(errors.mean()),
        *np.percentile(errors, [50, 95]).tolist(),
        float(placed.mean()),
        float(Bound(case.site, truth[random_subset(len(truth), BATCH, "bounded")]).of_site().mean()),
        sum(array.nbytes for task in tasks if task.role == "station" for array in blocks[task.key].arrays.values()),
    )
    places = np.column_stack([truth[scored], errors])[some].round(4).tolist()
    return Outcome(dict(zip(FIGURES, figures, strict=True)), places, started=started, ended=time.time())
