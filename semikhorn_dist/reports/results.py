"""The files that a finished run leaves in its folder."""

import platform
import time
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from semikhorn_dist.evaluation.comparison import compare
from semikhorn_dist.evaluation.metrics import floor_accuracy, height_error, score
from semikhorn_dist.io.atomic import write_atomically, write_json
from semikhorn_dist.io.floor_plans import FloorPlan, store_plans
from semikhorn_dist.io.inputs import Inputs
from semikhorn_dist.io.store.work_folder import WorkFolder
from semikhorn_dist.io.tables.positions import added_columns, format_positions
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.reports.maps import Ground
from semikhorn_dist.reports.run import write_run_report
from semikhorn_dist.reports.units import lengths_in
from semikhorn_dist.reports.weak_spot import weak_spot

_PACKAGES = ("semikhorn", "ray", "zarr", "numba", "numpy", "scipy")


def write_results(
    folder: WorkFolder,
    job: Job,
    inputs: Inputs,
    chart: Chart,
    notes: dict[str, Any],
    started: float,
    baselines: dict[str, np.ndarray],
    mark_unfamiliar: bool = False,
    columns: tuple[str, ...] = (),
    floor_plans: Sequence[FloorPlan] = (),
) -> dict[str, Any]:
    """Write the positions, the report and, last, the summary, which is returned. ``baselines`` are positions."""
    unfamiliar = chart.unfamiliar if mark_unfamiliar else None
    added = added_columns(columns, inputs.dataset, chart.z, chart.floor_names())
    table = format_positions(chart.positions, chart.is_anchor, chart.radius90, inputs.projection, unfamiliar, added)
    write_atomically(folder.path / "positions.csv", table)
    summary: dict[str, Any] = {
        "samples": len(chart.positions),
        "anchors": len(inputs.anchors),
        "unit": inputs.unit,
        "settings": job.settings.model_dump(),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
    } | notes
    summary["weak_spot"] = weak_spot(chart, inputs.truth)
    others = {}
    if inputs.truth is not None:
        summary["metrics"] = score(
            chart.positions, inputs.truth, chart.is_anchor, chart.radius90, has_scale=chart.has_scale
        )
        summary["metrics"] |= height_error(chart.z, inputs.true_z, chart.is_anchor)
        summary["metrics"] |= floor_accuracy(chart.floor_names(), inputs.true_floors, chart.is_anchor)
        # The baselines know nothing of the earlier samples that an update keeps.
        if (baselines or np.isfinite(chart.nearest_anchors).any()) and not job.earlier:
            others = compare(job, folder.store, inputs.dataset, baselines)
    walls = inputs.dataset.walls
    plans = floor_plans or [FloorPlan(None if walls is None else walls / (inputs.unit_m or 1))]
    store_plans(folder.store, plans)
    with lengths_in(inputs.unit):
        ground = Ground(chart, summary, inputs.truth, inputs.dataset.station_positions, plans)
        write_run_report(folder.path, ground, others, job.timeline and job.timeline[: len(chart.positions)])
    summary["seconds"]["total"] = time.monotonic() - started
    write_json(folder.path / "summary.json", summary)
    return summary
