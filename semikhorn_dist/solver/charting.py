"""Turn a method's solution into the chart, in the user's frame, unit and numbering of the samples."""

from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.numerics.interpolation import best_weighted_nearest
from semikhorn_dist.solver.assess.solution import Solution
from semikhorn_dist.solver.assess.stations import (
    NOT_FOUND,
    contradicted,
    given_pose,
    reading_lines,
    station_heights,
    station_lines,
)
from semikhorn_dist.solver.estimate.walls import ELSEWHERE, off_the_ground, within_walls
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.problem import errors
from semikhorn_dist.solver.posing import Given, Posed
from semikhorn_dist.solver.storeys import floors_of


def chart_of(given: Given, posed: Posed, solution: Solution, suspects: np.ndarray) -> Chart:
    job, usable, frame, problem = given.job, posed.usable, posed.frame, posed.problem

    def by_sample(values: np.ndarray) -> np.ndarray:
        return np.where(usable, values[posed.numbers].T, np.nan).T

    trusted = job.anchors[~np.isin(job.anchors.samples, suspects)]
    is_anchor = np.isin(np.arange(job.samples), trusted.samples)
    positions, radii = by_sample(frame.outward(solution.positions)), by_sample(frame.unit * solution.radius90)
    positions[trusted.samples], radii[is_anchor] = trusted.positions, 0
    held_out, baseline = np.full((2, problem.samples, 2), np.nan)
    if problem.is_anchored:
        held_out[problem.anchors.samples] = frame.outward(solution.held_out)
        baseline = frame.outward(best_weighted_nearest(problem.to_anchors, problem.anchors))
    held_out, unfamiliar = by_sample(held_out), ~usable
    if solution.unvouched is not None:
        unfamiliar |= solution.unvouched[posed.numbers]
    notes = _notes(solution, frame, errors(held_out[trusted.samples], trusted.positions))
    notes["suspect_anchors"] = suspects.tolist()
    notes["stations"], notes["suspect_stations"] = _stations(job, posed, solution)
    heights = by_sample(np.zeros(problem.samples) if solution.heights is None else frame.unit * solution.heights)
    unfamiliar, z = unfamiliar & ~is_anchor, heights + users_level(posed, solution)
    if trusted.z is not None:
        z[trusted.samples] = np.where(np.isnan(trusted.z), z[trusted.samples], trusted.z)
    floors = floors_of(job, posed, solution.floors)
    if len(job.floors) > 1 and job.anchors.z is not None and np.isnan(posed.level):
        # Without one level for all users, a sample gets the median z of its floor's anchors.
        levels = np.ma.masked_invalid(
            np.where(floors[job.anchors.samples] == np.arange(len(job.floors))[:, None], job.anchors.z, np.nan)
        )
        z = np.where(
            is_anchor & np.isfinite(z), z, np.append(np.ma.median(levels, axis=1).filled(np.nan), np.nan)[floors]
        )
    return Chart(positions, is_anchor, radii, held_out, by_sample(baseline), given.heard, unfamiliar, notes, z, floors)


def confined(job: Job, chart: Chart) -> Chart:
    """Apply the floor plans to the chart. A sample whose radius reaches no free ground is marked unfamiliar."""
    if not (job.floor_plans and chart.has_scale):
        return chart
    is_off = off_the_ground(job, chart.positions, chart.radius90, chart.floors)
    if 2 * is_off.sum() > (chart.radius90 > 0).sum():
        return replace(chart, notes=chart.notes | {"warnings": [*chart.notes["warnings"], ELSEWHERE]})
    positions, radii = within_walls(job, chart.positions, chart.radius90, chart.floors)
    notes = chart.notes | {"chosen": chart.notes["chosen"] | {"floor_plan": True}}
    return replace(chart, positions=positions, radius90=radii, unfamiliar=chart.unfamiliar | is_off, notes=notes)


def counted(job: Job, chart: Chart) -> Chart:
    """Add notes to the chart on how many samples have no position, and how many each floor has."""
    is_placed, unheard = np.isfinite(chart.positions[:, 0]), ~chart.heard.any(axis=1)
    floors = np.where(is_placed, chart.floors, -1)
    unplaced = {"unheard": int((unheard & ~is_placed).sum()), "cut_off": int((~is_placed & ~unheard).sum())}
    lines = [
        {"name": name, "samples": int(own.sum()), "anchors": int((own & chart.is_anchor).sum())}
        for name, own in zip(job.floors.tolist(), np.arange(len(job.floors))[:, None] == floors, strict=True)
    ]
    return replace(chart, floors=floors, notes=chart.notes | {"unplaced": unplaced, "floors": lines})


def users_level(posed: Posed, solution: Solution) -> float:
    """Return the z of the users' level, from the anchors or else from the stations' poses. NaN if neither gives it."""
    known, hardware = solution.fit.map, posed.problem.hardware
    if np.isfinite(posed.level) or not (known and hardware):
        return posed.level
    levels = hardware.poses[:, 3] - station_heights(known, len(hardware.poses))
    return float(posed.frame.unit * np.nanmedian(levels)) if np.isfinite(levels).any() else np.nan


def _stations(job: Job, posed: Posed, solution: Solution) -> tuple[list[dict[str, Any]], list[int]]:
    """Return a summary entry for each station of the job, and the numbers of the stations whose given pose is wrong."""
    known, hardware, suspects = solution.fit.map, posed.problem.hardware, np.zeros(len(job.stations), bool)
    lines = reading_lines(known.readings, posed.frame) if known and known.readings else {}
    if known and known.paths and hardware:
        middle = np.median(solution.positions, axis=0)
        for b, line in station_lines(known.paths, hardware, middle, posed.frame, solution.drift).items():
            lines[b] = line | {"pose": lines.get(b, {}).get("pose", {}) | line["pose"]}
        suspects[contradicted(known.paths, hardware.poses if solution.poses is None else solution.poses)] = True
    elif solution.suspect_stations is not None:
        suspects = solution.suspect_stations
    given = (hardware and given_pose(hardware, place, posed.frame) for place in range(len(job.stations)))
    numbers = [job.stations[place].number for place in np.flatnonzero(suspects)]
    return [NOT_FOUND | {"given_pose": pose} | lines.get(b, {}) for b, pose in enumerate(given)], numbers


def _notes(solution: Solution, frame: Frame, held_out_errors: np.ndarray) -> dict[str, Any]:
    """The method's notes, with lengths in the unit of the anchors."""
    chosen = dict(solution.notes["chosen"])
    if chosen.get("latent_scale"):
        chosen["latent_scale"] *= frame.unit
    lengths = ("held_out_error", "error_before")
    stages = [
        {k: v and v * frame.unit if k in lengths else v for k, v in line.items()} for line in solution.notes["stages"]
    ]
    tried, validation = held_out_errors[~np.isnan(held_out_errors)], None
    if solution.folds:
        validation = {
            "mean_error": float(tried.mean()) if len(tried) else None,
            "median_error": float(np.median(tried)) if len(tried) else None,
            "expected_error": solution.expected_error * frame.unit,
            "anchors": len(tried),
            "blocks": solution.folds.witnesses,
        }
    return solution.notes | {"chosen": chosen, "stages": stages, "validation": validation}
