"""From a fused dissimilarity to a chart: what every method needs before and after its own work."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import ConvergenceWarning
from semikhorn_dist.fusion.rules import cap_unrelated
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan, default_perplexity
from semikhorn_dist.numerics.interpolation import best_weighted_nearest, select
from semikhorn_dist.numerics.neighbours import Neighbours, nearest, nearest_others
from semikhorn_dist.solver.auto.chain import solve_auto
from semikhorn_dist.solver.frame import Frame
from semikhorn_dist.solver.paper import solve_paper
from semikhorn_dist.solver.problem import Problem, Solution, errors
from semikhorn_dist.solver.unanchored import solve_unanchored

Fused = np.ndarray | tuple[Neighbours, Neighbours]
"""All pairs, or each sample's nearest samples and nearest anchors, both by sample number."""


def solve(job: Job, fused: Fused, heard: np.ndarray, measurements: dict[str, np.ndarray]) -> Block:
    """The block of a :class:`Chart`, with the fitted model beside it under names that start ``model-``."""
    usable = placeable(heard, job.anchors.samples)
    anchors = job.anchors[usable[job.anchors.samples]]
    frame = Frame.of(anchors.positions)
    problem = _evidence(
        fused, Plan(job).neighbours, usable, Anchors(anchors.samples, frame.inward(anchors.positions)), measurements
    )
    settings = job.settings
    if settings.latent_scale:
        settings = settings.model_copy(update={"latent_scale": settings.latent_scale / frame.unit})
    perplexity = settings.perplexity or default_perplexity(replace(job, samples=problem.samples))
    method = {"auto": solve_auto, "paper": solve_paper}[settings.method] if len(anchors) else solve_unanchored
    with warnings.catch_warnings():
        # Trial fits may stop early. What matters of the final fit goes into the notes.
        warnings.simplefilter("ignore", ConvergenceWarning)
        solution = method(problem, settings, perplexity)

    positions, held_out, baseline = np.full((3, job.samples, 2), np.nan)
    radii, is_anchor = np.full(job.samples, np.nan), np.isin(np.arange(job.samples), job.anchors.samples)
    positions[usable], radii[usable] = frame.outward(solution.positions), frame.unit * solution.radius90
    if len(anchors):
        held_out[anchors.samples] = frame.outward(solution.held_out)
        baseline[usable] = frame.outward(best_weighted_nearest(problem.to_anchors, problem.anchors))
    positions[job.anchors.samples], radii[is_anchor] = job.anchors.positions, 0
    notes = _notes(solution, frame, errors(held_out[anchors.samples], anchors.positions))
    unheard = ~heard.any(axis=1)
    notes["unplaced"] = {
        "unheard": int((unheard & ~is_anchor).sum()),
        "cut_off": int((~usable & ~unheard).sum()),
    }
    notes["warnings"] = _warnings(job, notes, heard, problem)
    block = Chart(positions, is_anchor, radii, held_out, baseline, heard, notes).to_block()
    block.arrays.update({f"model-{name}": values for name, values in solution.model.items()})
    return block


def _evidence(
    fused: Fused, count: int, usable: np.ndarray, anchors: Anchors, measurements: dict[str, np.ndarray]
) -> Problem:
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
        places = np.zeros(len(usable), np.int32)
        places[anchors.samples] = np.arange(len(anchors))
        to_anchors = Neighbours(places[nearby.indices], cap_unrelated(nearby.dissimilarities))
    kept = measurements if usable.all() else {name: values[usable] for name, values in measurements.items()}
    return Problem(among, Anchors(numbers, anchors.positions), to_anchors, not isinstance(fused, np.ndarray), kept)


def _notes(solution: Solution, frame: Frame, held_out_errors: np.ndarray) -> dict[str, Any]:
    """The method's notes, with lengths in the unit of the anchors."""
    chosen = dict(solution.notes["chosen"])
    if chosen.get("latent_scale"):
        chosen["latent_scale"] *= frame.unit
    lengths = ("held_out_error", "error_before")
    stages = [{k: v * frame.unit if k in lengths else v for k, v in line.items()} for line in solution.notes["stages"]]
    tried = held_out_errors[~np.isnan(held_out_errors)]
    validation = None
    if len(tried):
        validation = {
            "mean_error": float(tried.mean()),
            "median_error": float(np.median(tried)),
            "expected_error": solution.expected_error * frame.unit,
            "anchors": len(tried),
        }
    return solution.notes | {"chosen": chosen, "stages": stages, "validation": validation}


def _warnings(job: Job, notes: dict[str, Any], heard: np.ndarray, problem: Problem) -> list[str]:
    found = [
        f"{station.name!r} heard no sample."
        for station, column in zip(job.stations, heard.T, strict=False)
        if not column.any()
    ]
    if count := notes["unplaced"]["unheard"]:
        found.append(f"No station heard {count} of the samples; their positions are empty.")
    if count := notes["unplaced"]["cut_off"]:
        found.append(
            f"No chain of shared stations ties {count} of the samples to an anchor; their positions are empty. "
            "Survey an anchor among them."
        )
    if count := len(job.anchors) - len(problem.anchors):
        found.append(f"No station heard {count} of the anchors; they are of no use.")
    if len(problem.anchors) and np.linalg.svd(problem.anchors.positions, compute_uv=False)[1] < 1e-3 * np.sqrt(
        len(problem.anchors)
    ):
        found.append("The anchors lie on one line, so the side of it on which a sample lies is unknown.")
    values = problem.neighbours.dissimilarities
    if not values[np.isfinite(values)].any():
        found.append("All samples are alike, so the positions say nothing.")
    affinity, embedding = (notes["convergence"].get(name) or {} for name in ("affinity", "embedding"))
    if not affinity.get("converged", True):
        found.append("The affinity did not converge. Try another perplexity.")
    if count := affinity.get("slack_rows"):
        found.append(f"In {count} of the affinity's rows, the perplexity is higher than asked, as ties can cause.")
    if not embedding.get("converged", True):
        found.append(f"The embedding did not converge in {embedding['iterations']} steps. Raise max_iterations.")
    return found
