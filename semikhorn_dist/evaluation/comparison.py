"""The baselines' positions for a finished job."""

import numpy as np

from semikhorn_dist.data import Anchors, Dataset
from semikhorn_dist.evaluation.triangulation import triangulate
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Blocks, Job
from semikhorn_dist.jobs.plan import Plan


def compare(job: Job, blocks: Blocks, chart: Chart, dataset: Dataset, thorough: bool) -> dict[str, np.ndarray]:
    """Positions by baseline, each given the job's own fused dissimilarity.

    Triangulation needs station poses and the directions that ``auto`` finds. The slow baselines need
    ``thorough`` and the dense path.
    """
    plan = Plan(job)
    usable = np.isfinite(chart.nearest_anchors[:, 0])
    anchors = job.anchors[usable[job.anchors.samples]]
    found = {"weighted nearest anchors": chart.nearest_anchors}
    masts, azimuths = dataset.station_positions, dataset.station_azimuths_deg
    if masts is not None and azimuths is not None and job.settings.method == "auto":
        numbers = [station.number for station in job.stations]
        measured = (blocks[plan.key("measure", b)].arrays for b in numbers)
        directions = np.column_stack(
            [own.get("directions", np.full((job.samples, 1), np.nan))[:, 0] for own in measured]
        )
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
