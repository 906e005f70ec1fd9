"""The chart of a part that gives positions and nothing more: no radii, and no map."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from semikhorn_dist.errors import PartError
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.sampling import folds
from semikhorn_dist.parts.faults import described
from semikhorn_dist.parts.part import Part
from semikhorn_dist.parts.survey import Survey
from semikhorn_dist.solver.assess.cautions import of_coverage
from semikhorn_dist.solver.assess.stations import NOT_FOUND
from semikhorn_dist.solver.charting import counted

Positions = Callable[[Survey], np.ndarray]

_GUESSING = 0.7
"""The error at the anchors beyond which a part is no better than guessing, relative to that of using their centroid."""


def plain_chart(job: Job, heard: np.ndarray, samples: np.ndarray, positions_of: Positions) -> Block:
    """Return the chart's block. ``positions_of`` maps the survey of these ``samples`` to their positions."""
    positions, held_out, blank = np.full((3, job.samples, 2), np.nan)
    is_anchor, is_heard = np.isin(np.arange(job.samples), job.anchors.samples), np.asarray(heard.any(axis=1))
    for hidden in folds(job.anchors.positions, job.settings.seed) if job.validates else ():
        tried = np.isin(samples, job.anchors.samples[hidden]) & is_heard[samples]
        survey = job.survey(samples)
        survey.anchors[tried] = np.nan
        held_out[samples[tried]] = positions_of(survey)[tried]
    positions[samples] = positions_of(survey := job.survey(samples))
    positions[~is_heard] = np.nan
    warnings = [*_of_frame(job, positions)]
    positions[job.anchors.samples] = job.anchors.positions

    state = _state_of(job.method.last, survey)
    notes: dict[str, Any] = {
        "chosen": {name: value for name, value in job.method.parameters.items() if value is not None}
        | job.settings.given_params,
        "stages": [],
        "convergence": {},
        "validation": None,
        "has_scale": bool(len(job.anchors) or (job.poses and job.method.traits.uses_poses)),
        "is_technical": True,
        "suspect_anchors": [],
        "suspect_stations": [],
        "stations": [NOT_FOUND | {"given_pose": pose} for pose in _given_poses(job)],
        "state": {name: list(values.shape) for name, values in state.items()},
    }
    radii, z = np.where(is_anchor, 0, np.nan), np.full(job.samples, np.nan)
    unplaced, floors = np.isnan(positions[:, 0]), np.full(job.samples, -1)
    chart = counted(job, Chart(positions, is_anchor, radii, held_out, blank, heard, unplaced, notes, z, floors))
    chart.notes["warnings"] = [*of_coverage(job, chart), *warnings]
    block = chart.to_block()
    block.arrays.update({f"state-{number}": values.ravel() for number, values in enumerate(state.values())})
    return block


def state_in(solved: Block) -> dict[str, np.ndarray]:
    """What the part kept for placing new samples."""
    shapes = solved.notes["state"].items()
    return {name: solved.arrays[f"state-{n}"].reshape(shape).copy() for n, (name, shape) in enumerate(shapes)}


def _state_of(part: Part, survey: Survey) -> dict[str, np.ndarray]:
    kept = {}
    for name, value in survey.state.items() if part.code.places else ():
        with part.running(f"to give its state {name!r} as an array"):
            kept[name] = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        if not isinstance(name, str) or kept[name].dtype.kind not in "biufc":
            raise PartError(
                f"{part.code.title} left {described(value)} in state[{name!r}], but a run keeps only numbers and "
                "arrays of them, under names."
            )
    return kept


def _given_poses(job: Job) -> list[dict[str, float | None] | None]:
    poses = job.station_poses()
    rows = [None] * len(job.stations) if poses is None else poses.tolist()
    return [
        {"x": row[0], "y": row[1], "facing_deg": None if np.isnan(row[3]) else row[3]}
        if row and not np.isnan(row[0])
        else None
        for row in rows
    ]


def _of_frame(job: Job, positions: np.ndarray) -> Iterator[str]:
    anchors = job.anchors[np.isfinite(positions[job.anchors.samples, 0])]
    if not len(anchors):
        return
    missed = np.linalg.norm(positions[anchors.samples] - anchors.positions, axis=1).mean()
    if missed > _GUESSING * np.linalg.norm(anchors.positions - anchors.positions.mean(axis=0), axis=1).mean() > 0:
        code = job.method.last.code
        argument = "survey" if job.method.is_whole else "chart"
        remedy = "Try another method." if code.is_built_in else f"For a chart, return {argument}.aligned(points)."
        yield (
            f"{code.title} misses the anchors themselves by {missed:.3g} on average, which is little better than "
            f"guessing, so do not rely on these positions. {remedy}"
        )
