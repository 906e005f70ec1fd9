"""From a fused dissimilarity to a chart: what every method needs before and after its own work."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import ConvergenceWarning, InputError
from semikhorn_dist.fusion.rules import cap_unrelated
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan, default_perplexity
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS
from semikhorn_dist.numerics.interpolation import best_weighted_nearest, select, without
from semikhorn_dist.numerics.neighbours import Neighbours, nearest, nearest_others
from semikhorn_dist.solver.auto.chain import solve_auto
from semikhorn_dist.solver.frame import Frame
from semikhorn_dist.solver.measurements import Hardware, Measurements
from semikhorn_dist.solver.paper import solve_paper
from semikhorn_dist.solver.problem import Problem, Solution, errors
from semikhorn_dist.solver.tracks import Tracks
from semikhorn_dist.solver.unanchored import solve_unanchored
from semikhorn_dist.solver.validation.cautions import cautions
from semikhorn_dist.solver.validation.novelty import usual_dissimilarity
from semikhorn_dist.solver.validation.stations import learned_stations
from semikhorn_dist.solver.validation.suspects import misplaced, off_the_site

Fused = np.ndarray | tuple[Neighbours, Neighbours]
"""All pairs, or each sample's nearest samples and nearest anchors, both by sample number."""


@dataclass(frozen=True)
class _Attempt:
    anchors: Anchors
    """Those that it used, as the user gave them."""
    usable: np.ndarray
    frame: Frame
    problem: Problem
    solution: Solution


def solve(
    job: Job,
    fused: Fused,
    heard: np.ndarray,
    measurements: Measurements | None = None,
    hardware: Hardware | None = None,
) -> Block:
    """The block of a :class:`Chart`, with the fitted model beside it under names that start ``model-``."""
    anchors, screens = job.anchors[heard[job.anchors.samples].any(axis=1)], job.settings.method == "auto"
    sound = anchors[~off_the_site(anchors.positions)] if screens else anchors
    found = _attempt(job, sound, fused, heard, measurements, hardware)
    if screens and found.problem.is_anchored and (wrong := misplaced(found.problem, found.solution)).any():
        found = _attempt(job, sound[~wrong], fused, heard, measurements, hardware)
    suspects = np.setdiff1d(anchors.samples, found.anchors.samples)

    chart = _chart(job, found, suspects, heard)
    chart.notes["warnings"] = cautions(job, chart, found.problem, found.solution)
    block = chart.to_block()
    model = found.solution.model | {
        "frame": found.frame.store(),
        "usual": usual_dissimilarity(found.problem.neighbours),
    }
    block.arrays.update({f"model-{name}": values for name, values in model.items()})
    return block


def _attempt(
    job: Job,
    anchors: Anchors,
    fused: Fused,
    heard: np.ndarray,
    measurements: Measurements | None,
    hardware: Hardware | None,
) -> _Attempt:
    usable = placeable(heard, anchors.samples)
    problem = _problem(fused, Plan(job).neighbours, usable, anchors)
    frame, is_fixed = Frame.of(anchors.positions), problem.is_anchored
    if measurements and hardware:
        measurements = measurements if usable.all() else measurements[usable]
        posed = np.isfinite(hardware.poses[:, 0])
        if not is_fixed and measurements.paths.can_fix(posed):
            frame, is_fixed = Frame.of(hardware.poses[posed, :2]), True
        tracks = Tracks.of(job.timeline and job.timeline[usable], measurements.descriptors)
        problem = replace(problem, measurements=measurements, hardware=hardware.within(frame), tracks=tracks)
    if len(anchors) and not is_fixed and job.poses:
        raise InputError(
            f"The anchors stand at fewer than {FEWEST_ANCHORS} places, and the stations' poses cannot fix a map "
            "either. That takes the poses of two stations with arrays, or of three with tones. Add anchors or poses."
        )
    problem = replace(problem, anchors=Anchors(problem.anchors.samples, frame.inward(anchors.positions)))
    settings = job.settings
    if settings.latent_scale:
        settings = settings.model_copy(update={"latent_scale": settings.latent_scale / frame.unit})
    perplexity = settings.perplexity or default_perplexity(replace(job, samples=problem.samples))
    method = {"auto": solve_auto, "paper": solve_paper}[settings.method] if is_fixed else solve_unanchored
    with warnings.catch_warnings():
        # Trial fits may stop early. What matters of the final fit goes into the notes.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return _Attempt(anchors, usable, frame, problem, method(problem, settings, perplexity))


def _problem(fused: Fused, count: int, usable: np.ndarray, anchors: Anchors) -> Problem:
    """Number the usable samples from 0, and give pairs that share no station a finite value."""
    renumber = (np.cumsum(usable) - 1).clip(0).astype(np.int32)
    numbers = renumber[anchors.samples]
    if isinstance(fused, np.ndarray):
        matrix = cap_unrelated(fused if usable.all() else fused[np.ix_(usable, usable)])
        among, block = nearest_others(matrix, count), matrix[:, numbers]
        block[numbers, np.arange(len(numbers))] = np.inf
        empty = Neighbours(np.empty((len(block), 0), np.int32), block)
        to_anchors = nearest(block, min(NEAREST_ANCHORS, len(anchors))) if len(anchors) else empty
    else:
        samples, nearby = (select(lists, usable) for lists in fused)
        among = Neighbours(renumber[samples.indices], cap_unrelated(samples.dissimilarities))
        nearby = without(nearby, ~np.isin(np.arange(len(usable)), anchors.samples))
        places = np.zeros(len(usable), np.int32)
        places[anchors.samples] = np.arange(len(anchors))
        to_anchors = Neighbours(places[nearby.indices], cap_unrelated(nearby.dissimilarities))
    return Problem(among, Anchors(numbers, anchors.positions), to_anchors, not isinstance(fused, np.ndarray))


def _chart(job: Job, found: _Attempt, suspects: np.ndarray, heard: np.ndarray) -> Chart:
    """The solution in the user's frame and numbering."""
    usable, frame, problem, solution = found.usable, found.frame, found.problem, found.solution
    trusted = job.anchors[~np.isin(job.anchors.samples, suspects)]
    positions, held_out, baseline = np.full((3, job.samples, 2), np.nan)
    radii, is_anchor = np.full(job.samples, np.nan), np.isin(np.arange(job.samples), trusted.samples)
    positions[usable], radii[usable] = frame.outward(solution.positions), frame.unit * solution.radius90
    unfamiliar = ~usable
    if solution.unvouched is not None:
        unfamiliar[usable] = solution.unvouched
    if problem.is_anchored:
        held_out[found.anchors.samples] = frame.outward(solution.held_out)
        baseline[usable] = frame.outward(best_weighted_nearest(problem.to_anchors, problem.anchors))
    positions[trusted.samples], radii[is_anchor] = trusted.positions, 0
    unheard = ~heard.any(axis=1)
    notes = _notes(solution, frame, errors(held_out[found.anchors.samples], found.anchors.positions))
    notes["unplaced"] = {"unheard": int((unheard & ~is_anchor).sum()), "cut_off": int((~usable & ~unheard).sum())}
    notes["suspect_anchors"] = suspects.tolist()
    notes["stations"], notes["suspect_stations"] = learned_stations(job, problem, solution, frame)
    return Chart(positions, is_anchor, radii, held_out, baseline, heard, unfamiliar & ~is_anchor, notes)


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
