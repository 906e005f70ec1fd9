"""The baselines in a run's report, each on the run's own fused dissimilarity."""

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.evaluation.outcome import JobCell, Outcome
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Blocks, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.methods.crossing import crossed, fixes_of
from semikhorn_dist.parts.method import Method
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.fronthaul.receiving import received
from semikhorn_dist.station.hardware.calibration import Calibration

_EMBEDS = {"Gaussian process": "gp", "semi-supervised t-SNE": "tsne", "Laplacian eigenmaps": "laplacian"}


def baseline_cells(job: Job) -> list[JobCell]:
    """Return a cell for each baseline, keyed by its name in the report: the job with another embedding.

    If the job's method has no dissimilarity, the baselines use that of the method ``nearest``.
    """
    job, method = job.keyed, job.method
    if not method.scores_pairs:
        method = Method(Settings(method="nearest", seed=job.settings.seed))
    # The run's perplexity is for its own embedding: each baseline chooses one on the anchors.
    method = method.but(perplexity=None)

    def judge(chart: Chart) -> Outcome:
        return Outcome({"samples": len(chart.positions)}, details={"positions": chart.positions})

    return [JobCell(name, job.using(method.but(embed=embed)), judge) for name, embed in _EMBEDS.items()]


def compare(job: Job, blocks: Blocks, dataset: Dataset, others: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Positions by baseline: those that cost next to nothing, and the ``others`` from :func:`baseline_cells`."""
    plan = Plan(job)
    nearest = blocks[plan.key("solve")].arrays["nearest_anchors"]
    found = {"weighted nearest anchors": nearest, **_triangulated(plan, blocks, dataset, nearest), **others}
    found = {name: own for name, own in found.items() if np.isfinite(own).any()}
    if not plan.shards:
        return found
    of_all = np.full((len(found), job.samples, 2), np.nan)
    of_all[:, plan.job.rows] = np.reshape([*found.values()], (len(found), plan.job.samples, 2))
    return {f"{name}, on the key samples": own for name, own in zip(found, of_all, strict=True)}


def _triangulated(plan: Plan, blocks: Blocks, dataset: Dataset, nearest: np.ndarray) -> dict[str, np.ndarray]:
    """Return the triangulation baseline, if the data has poses and two calibrated linear arrays gave directions."""
    job, masts, azimuths = plan.job, dataset.station_positions, dataset.station_azimuths_deg
    if masts is None or azimuths is None:
        return {}
    measured = {station.number: received(plan, blocks, "measure", station.number) for station in job.stations}
    if len(numbers := [number for number, own in measured.items() if _is_true_row(own)]) < 2:
        return {}
    answers = [{"kind": "cosine", "values": measured[b].arrays["directions"][:, 0], "period": 2} for b in numbers]
    heights = masts[:, 2] if masts.shape[1] > 2 else np.full(len(masts), np.nan)
    poses, survey = np.column_stack([masts[:, :2], heights, azimuths - 90])[numbers], job.survey(np.arange(job.samples))
    return {"triangulation": np.where(np.isnan(nearest), np.nan, crossed([fixes_of(answers, poses, survey)], survey))}


def _is_true_row(measured: Block) -> bool:
    """Whether a station's directions are true cosines. Those of an uncalibrated array have an unknown shift."""
    is_plain = np.isclose(measured.notes.get("spacing", 1), 1, atol=0.02) and abs(measured.notes.get("turn", 0)) < 0.02
    return bool("directions" in measured.arrays and Calibration.of(measured).is_sound and is_plain)
