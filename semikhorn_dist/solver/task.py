"""The task of the solver, which sees the fused dissimilarity and no CSI."""

from typing import Any

import numpy as np

from semikhorn_dist.fusion.rules import SnrFusion, cap_unrelated
from semikhorn_dist.fusion.tasks import fusion_rule, merged_lists, merged_rows, powers
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.solver.model.observations import Hardware, Observations, Timing
from semikhorn_dist.solver.posing import Fused, Given
from semikhorn_dist.solver.shards import Starts, join
from semikhorn_dist.solver.solve import solve
from semikhorn_dist.station.calibration import Calibration
from semikhorn_dist.station.descriptors import describe, descriptor_axes
from semikhorn_dist.station.dissimilarity import LocalDissimilarity
from semikhorn_dist.station.families import offered


class Solver:
    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        plan = Plan(job)
        if task.step == "join":
            return join(plan, blocks)
        job, power = plan.job, powers(plan, blocks)
        if job.settings.method == "auto":
            measured = [blocks[plan.key("measure", station.number)] for station in job.stations]
            observations, axes, levels = read_observations(plan, blocks, measured)
            block = solve(
                Given(job, read_fused(plan, blocks), power > 0, observations, _hardware(job, measured, levels))
            )
            block.arrays.update(axes)
            if plan.shards:
                block.arrays.update(Starts.of(Chart.from_block(block), observations.descriptors).arrays())
            for line, own in zip(block.notes["stations"], measured, strict=True):
                line["calibration"] = _calibration(own)
        else:
            block = solve(Given(job, read_fused(plan, blocks), power > 0))
        block.notes["chosen"]["path"] = "sparse" if plan.sparse else "dense"
        block.notes["stations"] = [
            a | b for a, b in zip(_stations(plan, blocks, power), block.notes["stations"], strict=True)
        ]
        return block


def read_observations(
    plan: Plan, blocks: Blocks, measured: list[Block]
) -> tuple[Observations, dict[str, np.ndarray], np.ndarray]:
    """The observations, the descriptors' axes as ``axes-STATION-FAMILY``, and the levels from which powers count."""
    descriptors, stored, references = [], dict[str, np.ndarray](), []
    for station, own in zip(plan.job.stations, measured, strict=True):
        metric, features = LocalDissimilarity.from_block(
            blocks[plan.key("features", station.number)], plan.job.settings
        )
        power = own.arrays["power"] / metric.reference_power
        references.append(metric.reference_power)
        axes = descriptor_axes(features, power, offered(metric.settings))
        descriptors.append(describe(features, axes, power))
        stored |= {f"axes-{station.number}-{name}": values for name, values in axes.items()}
    return Observations.gather([own.arrays for own in measured], descriptors), stored, np.log(references)


def _hardware(job: Job, measured: list[Block], levels: np.ndarray) -> Hardware:
    poses = np.full((job.dataset_stations, 4), np.nan)
    if job.poses:
        poses[job.poses.stations] = np.insert(job.poses.positions, 2, np.radians(job.poses.facing_deg), axis=1)
    periods, cells = (np.array([own.notes.get(name, np.nan) for own in measured]) for name in ("period_m", "cell_m"))
    calibrated = np.array([Calibration.of(own).is_sound or "is_calibrated" in own.notes for own in measured])
    numbers = np.array([station.number for station in job.stations])
    names = ("spacing", "turn", "beam")
    spacings, turns, beams = (np.array([own.notes.get(name, np.nan) for own in measured]) for name in names)
    poses[numbers, 2] += np.nan_to_num(turns)
    arrays = spacings, np.nan_to_num(turns), np.array([bool(own.notes.get("all_round")) for own in measured]), beams
    unit, timings = (1 / (job.unit_m or 1), bool(job.unit_m)), np.array([_timing(s.readings) for s in job.stations])
    reports = any(timings) or any("azimuths_deg" in station.readings for station in job.stations)
    return Hardware(
        calibrated,
        *arrays,
        periods,
        cells,
        poses[numbers],
        numbers,
        *unit,
        timings=timings,
        reports=reports,
        levels=levels,
        borrowed=np.array([own.notes.get("borrowed_anchors", 0) for own in measured]) / max(1, len(job.anchors)),
    )


def _timing(readings: tuple[str, ...]) -> Timing:
    return Timing.ABSOLUTE if "ranges_m" in readings else Timing("arrival_times_s" in readings)


def _calibration(measured: Block) -> dict[str, Any]:
    response, beyond = measured.arrays["response"], Calibration.of(measured).beyond
    return {
        "is_declared": "spacing" in measured.notes,
        "ripple_db": beyond.ripple_db if beyond else None,
        "coupling_db": beyond.coupling_db if beyond else None,
        "uniformity": measured.notes["uniformity"],
        "is_row": Calibration.of(measured).is_row,
        "phases_deg": np.angle(response, deg=True).round(1).tolist(),
        "gains_db": (20 * np.log10(np.abs(response))).round(2).tolist(),
    }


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
    if isinstance(rule := fusion_rule(plan, blocks, power), SnrFusion):
        trust = rule.trust(power).sum(axis=0)
        shares = [{"paper": float(share)} for share in trust / trust.sum()]
    else:
        learned = blocks[plan.key("weigh")].notes["shares"]
        shares = [learned[str(station.number)] for station in plan.job.stations]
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
