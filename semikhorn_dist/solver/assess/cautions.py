"""The warnings about a chart. Each says what a finding means for the positions, and what to do."""

from collections.abc import Iterator

import numpy as np

from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.solver.assess.slips import numbering_shift, out_of_step
from semikhorn_dist.solver.assess.solution import Solution
from semikhorn_dist.solver.model.problem import Problem

NOTABLE = 0.1
"""The share of unfamiliar samples above which the user is warned."""


def cautions(job: Job, chart: Chart, problem: Problem, solution: Solution, numbers: np.ndarray) -> list[str]:
    """Return the warnings about one fit. ``numbers`` has each sample's number in the problem."""
    said = [
        *_of_order(job, problem, solution),
        *_of_survey(job, chart, problem, solution),
        *solution.findings,
        *_of_poses(job, problem, solution),
        *_of_solvers(chart),
    ]
    # The key samples of a long recording have other numbers, and do not stand for all.
    if job.rows is not None:
        return said
    is_smoothed = bool(solution.fit.map and solution.fit.map.readings)
    has_tracks = not problem.observations or bool(problem.graph.tracks) or is_smoothed
    return [*_of_numbering(job, problem, numbers), *said, *_of_samples(job, chart, has_tracks)]


def of_all_samples(job: Job, chart: Chart, has_tracks: bool) -> list[str]:
    """Return the warnings that, in a long recording, concern all samples and not just the key samples."""
    return [*of_coverage(job, chart), *_of_samples(job, chart, has_tracks)]


def of_coverage(job: Job, chart: Chart) -> Iterator[str]:
    silent = [
        repr(station.name) for station, column in zip(job.stations, chart.heard.T, strict=False) if not column.any()
    ]
    # A table of scans has a column for every station that any scan anywhere has heard.
    if silent and chart.heard.sum(axis=1).mean() > NOTABLE * len(job.stations):
        yield f"{listed(silent)} heard no sample, and so added nothing. Check the station, or leave it out."
    if count := chart.notes["unplaced"]["unheard"]:
        yield f"No station heard {count} of the samples; their positions are empty."
    if count := chart.notes["unplaced"]["cut_off"]:
        yield (
            f"No chain of shared stations ties {count} of the samples to an anchor; their positions are empty. "
            "Survey an anchor among them."
        )
    if count := int((~chart.heard[job.anchors.samples].any(axis=1)).sum()):
        yield f"No station heard {count} of the anchors; they are of no use."


def _of_numbering(job: Job, problem: Problem, numbers: np.ndarray) -> Iterator[str]:
    if shift := numbering_shift(problem, job.anchors, numbers):
        yield (
            f"The anchors fit the signal only if their samples are counted from {-shift}, so these positions are "
            f"wrong. Samples count from 0: {'subtract' if shift < 0 else 'add'} {abs(shift)} in the table."
        )


def _of_order(job: Job, problem: Problem, solution: Solution) -> Iterator[str]:
    if names := [repr(job.stations[b].name) for b in out_of_step(problem, solution.positions)]:
        yield (
            f"What {listed(names)} heard has nothing to do with where the samples are, so the positions are less "
            "accurate. Check that its samples come in the order of the other stations', or leave it out."
        )


def _of_poses(job: Job, problem: Problem, solution: Solution) -> Iterator[str]:
    if not problem.hardware or solution.poses is None:
        return
    is_moved = (np.abs(solution.poses[:, :2] - problem.hardware.poses[:, :2]) > 0).any(axis=1)
    if is_moved.sum() == 2:
        a, b = (job.stations[place] for place in np.flatnonzero(is_moved))
        yield (
            f"The poses fit the signal only with those of the stations {a.number} and {b.number}, counted from 0, "
            f"exchanged, and were read so. Check the rows of {a.name!r} and {b.name!r} in the table, and their cables."
        )


def _of_survey(job: Job, chart: Chart, problem: Problem, solution: Solution) -> Iterator[str]:
    positions, values = problem.anchors.positions, problem.graph.neighbours.dissimilarities
    if suspects := job.numbers(np.array(chart.notes["suspect_anchors"], int)).tolist():
        yield (
            f"The signal contradicts the surveyed position of these anchors, counted from 0: {listed(suspects)}. They "
            "were set aside and placed like any other sample. Check their rows in the table."
        )
    if problem.is_anchored and np.linalg.svd(positions, compute_uv=False)[1] < 1e-3 * np.sqrt(len(positions)):
        yield "The anchors lie on one line, so the side of it on which a sample lies is unknown. Survey a point off it."
    if not values[np.isfinite(values)].any():
        yield "All samples are alike, so the positions say nothing. Check that the data was read as you meant."
    elif solution.folds and solution.folds.tell_no_scale(problem, solution.held_out):
        yield (
            "Hidden anchors were placed hardly better than by guessing, or span little of the site, so do not rely on "
            "these positions. Check that the anchors' sample numbers are of this very recording. If they are, survey "
            "more points, spread over the whole site."
        )
    if job.poses and problem.hardware and not problem.is_anchored and not solution.fit.map:
        yield (
            "The stations' poses could not be used, so the chart has no scale or direction. Without anchors, it takes "
            "the poses of two stations with angles, or of three with lengths or powers. Or survey a few anchors."
        )


def _of_samples(job: Job, chart: Chart, has_tracks: bool) -> Iterator[str]:
    free = ~chart.is_anchor & np.isfinite(chart.radius90)
    if free.any() and (share := chart.unfamiliar[free].mean()) > NOTABLE:
        yield (
            f"{100 * share:.0f} % of the samples lie beyond what the survey can vouch for. Their positions may be far "
            "off, and their radius90 is wide. Survey some of them: the report says which."
        )
    if job.timeline and not has_tracks:
        yield (
            "Samples that follow each other in time are not alike, so the timestamps were not used. If several "
            "devices took turns, name each sample's with --tracks."
        )


def of_stations(job: Job, chart: Chart) -> Iterator[str]:
    if numbers := chart.notes["suspect_stations"]:
        names = listed([repr(station.name) for station in job.stations if station.number in numbers])
        yield (
            f"The signal contradicts the given pose of {names}, so the learned pose was used. Compare the two in "
            "the report, and check the table and the cables."
        )


def _of_solvers(chart: Chart) -> Iterator[str]:
    names = ("affinity", "embedding", "adjustment")
    affinity, embedding, adjustment = (chart.notes["convergence"].get(name) or {} for name in names)
    if not adjustment.get("converged", True):
        yield (
            "The stations' geometry did not converge, so the positions may be less accurate. Survey a few more points, "
            "or try another seed."
        )
    if not affinity.get("converged", True):
        yield "The affinity did not converge, so the positions may be less accurate. Try another perplexity."
    if not embedding.get("converged", True):
        yield (
            f"The embedding did not converge in {embedding['iterations']} steps, so the positions may be less "
            "accurate. Raise max_iterations."
        )


def listed(items: list[str] | list[int]) -> str:
    shown = ", ".join(map(str, items[:8]))
    return shown if len(items) <= 8 else f"{shown} and {len(items) - 8} more"
