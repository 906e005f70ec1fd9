"""Build the solver's input from the blocks that the stations and fusion wrote. The solver sees no CSI."""

from typing import Any

import numpy as np

from semikhorn_dist.fusion.chart_input import Fusing
from semikhorn_dist.fusion.tasks import fusion_rule, station_shares
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Blocks, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.solver.model.observations import Hardware, Observations, Timing
from semikhorn_dist.solver.posing import Given, Solve
from semikhorn_dist.solver.shards import Starts
from semikhorn_dist.solver.solve import solve
from semikhorn_dist.station.families import own_family
from semikhorn_dist.station.features.descriptors import describe, descriptor_axes
from semikhorn_dist.station.fronthaul.receiving import read_features, received
from semikhorn_dist.station.hardware.calibration import Calibration


def mapped(fusing: Fusing, method: Solve) -> Block:
    """Run the solver, and return the block of the chart and its maps.

    The method gets the paths too, if there are any.
    """
    plan, blocks, job = fusing.plan, fusing.blocks, fusing.plan.job
    if blocks is None or not job.method.models_site:
        return solve(Given(job, method, fusing.fused(), fusing.heard))
    measured = [received(plan, blocks, "measure", station.number) for station in job.stations]
    observations, axes, levels = read_observations(plan, blocks, measured)
    block = solve(Given(job, method, fusing.fused(), fusing.heard, observations, hardware_of(job, measured, levels)))
    block.arrays.update(axes)
    if plan.shards:
        block.arrays.update(Starts.of(Chart.from_block(block), observations.descriptors).arrays())
    for line, own in zip(block.notes["stations"], measured, strict=True):
        line["calibration"] = _calibration(own)
    return block


def read_observations(
    plan: Plan, blocks: Blocks, measured: list[Block]
) -> tuple[Observations, dict[str, np.ndarray], np.ndarray]:
    """Return the observations, the descriptors' axes as ``axes-STATION-FAMILY``, and the log reference powers."""
    descriptors, stored, references = [], dict[str, np.ndarray](), []
    for station, own in zip(plan.job.stations, measured, strict=True):
        metric, features = read_features(plan, blocks, station.number)
        power = own.arrays["power"] / metric.reference_power
        references.append(metric.reference_power)
        axes = descriptor_axes(features, power, metric.families)
        descriptors.append(describe(features, axes, power))
        stored |= {f"axes-{station.number}-{name}": values for name, values in axes.items()}
    return Observations.gather([own.arrays for own in measured], descriptors), stored, np.log(references)


def hardware_of(job: Job, measured: list[Block], levels: np.ndarray) -> Hardware:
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
    return Hardware(
        calibrated,
        *arrays,
        periods,
        cells,
        poses[numbers],
        numbers,
        *unit,
        timings=timings,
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


def station_lines(plan: Plan, blocks: Blocks, power: np.ndarray) -> list[dict[str, Any]]:
    """Return a summary entry for each station: what it heard, and its share of the fused dissimilarity."""
    method = plan.job.method
    if method.learns_weights:
        learned = blocks[plan.key("weigh")].notes["shares"]
        shares = [learned[str(station.number)] for station in plan.job.stations]
    else:
        trust = station_shares(fusion_rule(plan, blocks, power), power).sum(axis=0)
        name = own_family(method) or method.names["features"] or method.last.code.attribute
        shares = [{name: float(share)} for share in trust / trust.sum()]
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
