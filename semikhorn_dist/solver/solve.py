"""From a fused dissimilarity to a chart: what every method needs before and after its own work."""

import warnings
from dataclasses import replace

import numpy as np

from semikhorn_dist.constants import SUSPECTS
from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import ConvergenceWarning
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.jobs.plan import default_perplexity
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS
from semikhorn_dist.numerics.sharing import shared_out
from semikhorn_dist.solver.assess.cautions import cautions, of_coverage, of_stations
from semikhorn_dist.solver.assess.novelty import usual_dissimilarity
from semikhorn_dist.solver.assess.solution import Solution
from semikhorn_dist.solver.assess.suspects import anchor_weights
from semikhorn_dist.solver.auto.unframed import solve_unframed
from semikhorn_dist.solver.charting import chart_of, confined, counted, users_level
from semikhorn_dist.solver.joining import joined
from semikhorn_dist.solver.model.maps import stored
from semikhorn_dist.solver.parts import Part, parts_of
from semikhorn_dist.solver.placing.stored import Stored, model_prefix
from semikhorn_dist.solver.posing import Given, Posed, pose
from semikhorn_dist.solver.unanchored import solve_unanchored


def solve(given: Given) -> Block:
    """Solve the job. Returns the block of a :class:`Chart`, with each fitted model under names that start ``model``."""
    job, (parts, floors) = given.job, parts_of(given)
    chart, models = _by_part(given, parts, floors) if parts else _fitted(given)
    chart = confined(job, counted(job, replace(chart, heard=given.heard)))
    # For a long recording, the warnings on coverage wait until all its samples are placed.
    general = of_coverage(job, chart) if job.rows is None else ()
    chart.notes["warnings"] = [*general, *of_stations(job, chart), *chart.notes["warnings"]]
    block = chart.to_block()
    for number, model in enumerate(models):
        block.arrays.update(stored(model, model_prefix(number)))
    return block


def _fitted(given: Given) -> tuple[Chart, list[Stored]]:
    """Fit the chart with a single map. Returns it and the model to store."""
    job, anchors = given.job, given.heard_anchors
    posed, solution, trusted = _without_suspects(given, anchors)
    chart = chart_of(given, posed, solution, np.sort(anchors.samples[~trusted]))
    chart.notes["warnings"] = cautions(job, chart, posed.problem, solution, posed.numbers)
    usual, floors = usual_dissimilarity(posed.problem.graph.neighbours), np.arange(-1, len(job.floors))
    return chart, [Stored(posed.frame, posed.numbers, usual, solution.fit, users_level(posed, solution), floors)]


def _by_part(given: Given, parts: list[Part], floors: np.ndarray) -> tuple[Chart, list[Stored]]:
    charts, models = zip(*shared_out(_fitted, [part.alone(given) for part in parts]), strict=True)
    kept = [
        replace(model, floors=part.floors, samples=part.samples, stations=part.stations)
        for part, (model,) in zip(parts, models, strict=True)
    ]
    return replace(joined(given, parts, [*charts]), floors=floors), kept


def _without_suspects(given: Given, anchors: Anchors) -> tuple[Posed, Solution, np.ndarray]:
    """Fit, weigh the anchors, and fit again without the suspect ones. Also returns the mask of the trusted anchors."""
    trusted, fits = np.ones(len(anchors), bool), list[tuple[Posed, Solution, np.ndarray]]()
    while True:
        posed = pose(given, anchors[trusted])
        fits.append((posed, solution := _solved(given, posed), trusted))
        if len(fits) > SUSPECTS.refits or not (solution.beliefs and posed.problem.is_anchored):
            return fits[-1]
        trusted = _sound(anchors, trusted, posed, solution)
        if len(np.unique(anchors.positions[trusted], axis=0)) <= FEWEST_ANCHORS:
            return fits[-1]
        if again := [turn for turn, fit in enumerate(fits) if (fit[2] == trusted).all()]:
            # An anchor that a fold rejects, and a fit with all the others accepts, would go out and in for ever.
            return max(fits[again[0] :], key=lambda fit: fit[2].sum())


def _sound(anchors: Anchors, trusted: np.ndarray, posed: Posed, solution: Solution) -> np.ndarray:
    """Return the (anchor,) mask of the anchors that seem correct, judged by a fit with the ``trusted`` ones."""
    assert solution.folds
    judged = posed.usable[anchors.samples]
    numbers, firsts, visit = np.unique(posed.numbers[anchors.samples[judged]], return_index=True, return_inverse=True)
    surveyed, sound = posed.frame.inward(anchors.positions[judged][firsts]), trusted.copy()
    signal, rough, shape = (each[numbers] for each in solution.beliefs)
    independence = solution.folds.witnesses / max(1, solution.folds.tried.sum())
    sound[judged] = anchor_weights(surveyed, signal, rough, independence)[visit] > 0.5
    if trusted.all() and not sound.all():
        # Similar survey mistakes confirm each other among alike samples, but not on the geodesic chart of the site.
        # The next fit takes back the anchors that this test rejects wrongly.
        fitting = sound[judged] & (anchor_weights(surveyed, shape, shape, independence)[visit] > 0.5)
        sound[judged] = fitting if 1 - fitting.mean() < SUSPECTS.most else sound[judged]
    return sound


def _solved(given: Given, posed: Posed) -> Solution:
    job, settings, problem = given.job, given.job.settings, posed.problem
    if settings.latent_scale:
        settings = settings.model_copy(update={"latent_scale": settings.latent_scale / posed.frame.unit})
    perplexity = min(
        settings.perplexity or default_perplexity(replace(job, samples=problem.samples)), problem.samples - 1
    )
    if problem.observations and not posed.is_fixed:
        return solve_unframed(problem)
    method = given.solve if posed.is_fixed else solve_unanchored
    with warnings.catch_warnings():
        # Trial fits may stop early. What matters of the final fit goes into the notes.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return method(problem, settings, perplexity)
