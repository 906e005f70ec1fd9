"""The task of the solver, which sees the fused dissimilarity and no CSI."""

from typing import Any

import numpy as np

from semikhorn_dist.fusion.rules import cap_unrelated
from semikhorn_dist.fusion.tasks import fusion_rule, merged_lists, merged_rows, powers
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.solver.solve import Fused, solve
from semikhorn_dist.station.descriptors import describe, descriptor_axes, gather
from semikhorn_dist.station.dissimilarity import LocalDissimilarity


class Solver:
    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        plan = Plan(job)
        power = powers(plan, blocks)
        found, axes = read_measurements(plan, blocks) if job.settings.method == "auto" else ({}, {})
        block = solve(job, read_fused(plan, blocks), power > 0, found)
        block.arrays.update(axes)
        block.notes["chosen"]["path"] = "sparse" if plan.sparse else "dense"
        block.notes["stations"] = _stations(plan, blocks, power)
        return block


def read_measurements(plan: Plan, blocks: Blocks) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The measurements, and the descriptors' axes under the names ``axes-STATION-FAMILY``."""
    measured, descriptors, stored = [], [], dict[str, np.ndarray]()
    for station in plan.job.stations:
        measured.append(blocks[plan.key("measure", station.number)].arrays)
        metric, features = LocalDissimilarity.from_block(
            blocks[plan.key("features", station.number)], plan.job.settings
        )
        power = measured[-1]["power"] / metric.reference_power
        axes = descriptor_axes(features, power)
        descriptors.append(describe(features, axes, power))
        stored |= {f"axes-{station.number}-{name}": values for name, values in axes.items()}
    return gather(measured, descriptors), stored


def read_fused(plan: Plan, blocks: Blocks) -> Fused:
    if plan.sparse:
        return merged_lists(plan, blocks, "remerge")
    return merged_rows(plan, blocks, "merge")["dissimilarity"]


def fused_matrix(plan: Plan, blocks: Blocks) -> np.ndarray:
    """The global dissimilarity of all pairs, of a job on the dense path."""
    matrix = cap_unrelated(np.asarray(read_fused(plan, blocks)))
    np.fill_diagonal(matrix, 0)
    return matrix


def _stations(plan: Plan, blocks: Blocks, power: np.ndarray) -> list[dict[str, Any]]:
    """What each station heard, and its share of the fused dissimilarity."""
    if plan.job.settings.method == "auto":
        shares = [blocks[plan.key("weigh")].notes["shares"][str(s.number)] for s in plan.job.stations]
    else:
        trust = fusion_rule(plan, blocks, power).trust(power).sum(axis=0)
        shares = [{"paper": float(share)} for share in trust / trust.sum()]
    return [
        {
            "number": station.number,
            "name": station.name,
            "coverage": float((column > 0).mean()),
            "weight": sum(families.values()),
            "families": families,
        }
        for station, column, families in zip(plan.job.stations, power.T, shares, strict=True)
    ]
