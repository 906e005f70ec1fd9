"""The solver's task, which calls a method's last part: its embedding, or the whole method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist import constants
from semikhorn_dist.errors import RunError
from semikhorn_dist.fusion.chart_input import ChartInput, Fusing
from semikhorn_dist.fusion.tasks import powers
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.jobs.traffic import counted
from semikhorn_dist.methods.plain_chart import Positions, plain_chart
from semikhorn_dist.parts.rounds import Reach, StateLost, talking
from semikhorn_dist.parts.survey import Survey
from semikhorn_dist.solver.shards import join
from semikhorn_dist.solver.task import station_lines

_RESTARTS = 4
"""How often a whole method begins again because a station has lost its state."""


class Solver:
    def __init__(self, reach: Reach) -> None:
        self._reach = reach

    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        with constants.using(job.method.constants):
            return self._work(job, task, blocks)

    def _work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        plan = Plan(job)
        if task.step == "join":
            block = join(plan, blocks)
            return _with_traffic(plan, blocks, block, block.arrays["heard"])
        power = powers(plan, blocks)
        general = station_lines(plan, blocks, power)
        if plan.budget.limit:
            # A budget that is too small is refused before the solver's work.
            counted(plan, blocks, general, (power > 0).sum(axis=0), is_done=False)
        block = self._whole(plan.job, power > 0) if job.method.is_whole else embedded(Fusing.of(plan, blocks))
        if job.method.scores_pairs:
            block.notes["chosen"]["path"] = "sparse" if plan.sparse else "dense"
        block.notes["stations"] = [line | own for line, own in zip(general, block.notes["stations"], strict=True)]
        return block if plan.shards or job.earlier else _with_traffic(plan, blocks, block, power > 0)

    def _whole(self, job: Job, heard: np.ndarray) -> Block:
        part, numbers = job.method.last, [station.number for station in job.stations]
        is_heard, traffic = np.asarray(heard.any(axis=1)), list[dict[str, Any]]()

        def positions(survey: Survey) -> np.ndarray:
            with talking(part, numbers, self._reach) as stations:
                found = part(stations, survey, where="at the solver")
            counts = zip(stations.bytes_sent.tolist(), stations.bytes_received.tolist(), strict=True)
            traffic[:] = [
                {"rounds": stations.rounds, "bytes_answered": up, "bytes_received": down} for up, down in counts
            ]
            return part.checked(found, {"sample": job.samples, "coordinate": 2}, counts=is_heard[:, None])

        block = plain_chart(job, heard, np.arange(job.samples), _restarting(positions))
        block.notes["stations"] = [line | own for line, own in zip(block.notes["stations"], traffic, strict=True)]
        return block


def _with_traffic(plan: Plan, blocks: Blocks, chart: Block, heard: np.ndarray) -> Block:
    chart.notes["stations"] = counted(plan, blocks, chart.notes["stations"], heard.sum(axis=0), is_done=True)
    return chart


def embedded(fusing: Fusing) -> Block:
    """The block of the chart that the method's ``embed`` makes."""
    job, part = fusing.plan.job, fusing.plan.job.method.last
    samples = np.flatnonzero(placeable(fusing.heard, job.anchors.samples))

    def chart_of(survey: Survey) -> ChartInput:
        return ChartInput(**vars(survey), describe=lambda: fusing.described()[samples], fusing=fusing, samples=samples)

    def positions(survey: Survey) -> np.ndarray:
        found = part(chart := chart_of(survey), where="at the solver")
        survey.state = chart.state
        return part.checked(found, {"sample": len(samples), "coordinate": 2})

    if job.method.traits.maps:
        return part(chart_of(job.survey(samples)))
    return plain_chart(job, fusing.heard, samples, positions)


def _restarting(positions: Positions) -> Callable[[Survey], np.ndarray]:
    def attempts(survey: Survey) -> np.ndarray:
        for _ in range(_RESTARTS):
            try:
                found = positions(fresh := replace(survey, anchors=survey.anchors.copy(), state={}))
            except StateLost as error:
                lost = error
            else:
                survey.state = fresh.state
                return found
        raise RunError(f"{lost} The method was begun {_RESTARTS} times. Check that station's node and its memory.")

    return attempts
