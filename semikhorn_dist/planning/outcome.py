"""Simulate a case, chart it in this process, and score the chart."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.traffic import totals
from semikhorn_dist.numerics.randomness import random_subset
from semikhorn_dist.planning.bound import Bound
from semikhorn_dist.planning.case import Case
from semikhorn_dist.simulation.channel import BATCH
from semikhorn_dist.simulation.radio import Radio

_MOST_MAPPED = 4000


FIGURES = ("mean_error", "median_error", "p95_error", "placed", "bound", "bytes_sent")


@dataclass(frozen=True)
class CaseCell:
    case: Case

    @property
    def key(self) -> str:
        return self.case.key

    @property
    def asks_for_gpu(self) -> bool:
        return self.case.method.asks_for_gpu()

    def carry_out(self, check: Callable[[Job], None] | None = None) -> Outcome:
        return carry_out(self.case, check)


def carry_out(case: Case, check: Callable[[Job], None] | None = None) -> Outcome:
    """Simulate, chart and score a case. ``check`` may refuse the job before any channel is traced."""
    from semikhorn_dist.library.local import chart_job, in_memory

    case.check()
    started, radio = time.time(), Radio(case.site)
    dataset, truth = radio.dataset(), radio.users.positions
    anchors, poses = case.survey.taken(case.site, dataset)
    job = replace(Job.of(dataset, anchors, case.method, poses), unit_m=1.0)
    if check:
        check(job)
    chart = chart_job(in_memory(dataset), job)
    positions = chart.positions
    scored = np.delete(np.arange(len(truth)), anchors.samples)
    placed = np.isfinite(positions[scored]).all(axis=1)
    # If samples without a position did not count, a layout would gain by not hearing the hard ones.
    guessed = np.where(placed[:, None], positions[scored], radio.floor.area.centroid.coords[0])
    errors = np.linalg.norm(guessed - truth[scored], axis=1)
    some = random_subset(len(scored), _MOST_MAPPED, "mapped")
    figures = (
        float(errors.mean()),
        *np.percentile(errors, [50, 95]).tolist(),
        float(placed.mean()),
        float(Bound(case.site, truth[random_subset(len(truth), BATCH, "bounded")]).of_site().mean()),
        totals(chart.notes["stations"])["bytes_sent"],
    )
    places = np.column_stack([truth[scored], errors])[some].round(4).tolist()
    return Outcome(dict(zip(FIGURES, figures, strict=True)), places, started=started, ended=time.time())
