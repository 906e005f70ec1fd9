"""The baselines' positions for a finished job."""

import numpy as np

from semikhorn_dist.data import Anchors, Dataset
from semikhorn_dist.evaluation.triangulation import triangulate
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Blocks, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.station.calibration import Calibration


def compare(job: Job, blocks: Blocks, chart: Chart, dataset: Dataset, thorough: bool) -> dict[str, np.ndarray]:
    """Positions by baseline, each given the job's own fused dissimilarity.

    Triangulation needs station poses, and the directions that ``auto`` finds at two calibrated rows of antennas.
    The slow baselines need ``thorough`` and the dense path.
    """
    plan = Plan(job)
    if not plan.shards:
        return _of_keys(plan, blocks, chart, dataset, thorough)
    found = {}
    for name, own in _of_keys(plan, blocks, Chart.from_block(blocks[plan.key("solve")]), dataset, thorough).items():
        found[f"{name}, on the key samples"] = positions = np.full((job.samples, 2), np.nan)
        positions[plan.job.rows] = own
    return found


def _of_keys(plan: Plan, blocks: Blocks, chart: Chart, dataset: Dataset, thorough: bool) -> dict[str, np.ndarray]:
    job = plan.job
    usable = np.isfinite(chart.nearest_anchors[:, 0])
    anchors = job.anchors[usable[job.anchors.samples]]
    found = {"weighted nearest anchors": chart.nearest_anchors}
    masts, azimuths = dataset.station_positions, dataset.station_azimuths_deg
    if masts is not None and azimuths is not None and job.settings.method == "auto":
        measured = {station.number: blocks[plan.key("measure", station.number)] for station in job.stations}
        if len(numbers := [number for number, own in measured.items() if _is_true_row(own)]) > 1:
            directions = np.column_stack([measured[number].arrays["directions"][:, 0] for number in numbers])
            found["triangulation"] = triangulate(directions, masts[numbers], azimuths[numbers], anchors)
            found["triangulation"][~usable] = np.nan
    if thorough and not plan.sparse:
        from semikhorn_dist.evaluation.baselines import BASELINES
        from semikhorn_dist.solver.task import fused_matrix

        matrix = fused_matrix(plan, blocks)[np.ix_(usable, usable)]
        for name, baseline in BASELINES.items():
            found[name] = np.full((job.samples, 2), np.nan)
            found[name][usable] = baseline(matrix, Anchors(np.cumsum(usable)[anchors.samples] - 1, anchors.positions))
    return found


def _is_true_row(measured: Block) -> bool:
    """Whether its directions are plain cosines. Those of a raw array are shifted by an angle that it cannot know."""
    is_plain = np.isclose(measured.notes.get("spacing", 1), 1, atol=0.02) and abs(measured.notes.get("turn", 0)) < 0.02
    return bool("directions" in measured.arrays and Calibration.of(measured).is_sound and is_plain)
