"""From the beliefs of ``auto`` to what the user is told of each sample:

    radius90 = max(ratio · expected error, untested)

Hidden anchors give the ratio. ``untested`` is how far off a sample may be for reasons that they cannot show.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semikhorn_dist.constants import ASSESS, POWERS
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS
from semikhorn_dist.solver.assess.folds import Folds
from semikhorn_dist.solver.assess.novelty import radius_of_ignorance
from semikhorn_dist.solver.assess.radius import Ratios, ratio_of_paths
from semikhorn_dist.solver.assess.selection import Selection
from semikhorn_dist.solver.auto.keeping import as_if_new
from semikhorn_dist.solver.auto.stages import Estimate
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.problem import Problem, errors

_UNTESTED = (
    "Three surveyed points leave none to test the chart with. It may be mirrored or bent, so radius90 spans the site. "
    "Survey a few more points, or give the stations' poses."
)


@dataclass(frozen=True)
class Calibrated:
    positions: np.ndarray
    radius90: np.ndarray
    forecast: float
    """The forecast of the mean error."""
    unvouched: np.ndarray
    for_new: Ratios
    findings: tuple[str, ...]


def calibrated(problem: Problem, chain: Selection[Estimate], hidden: Belief, frame_error: np.ndarray) -> Calibrated:
    """Return the final positions, with radii that are calibrated on the hidden anchors.

    ``hidden`` is where the folds put the anchors that they did not see. ``frame_error`` is how far off each sample is
    if the poses have misled the fit.
    """
    final, folds, samples = chain.final, chain.folds, problem.anchors.samples
    expected = final.belief.expected_error
    positions, discord = _with_rivals(final, chain.trials)
    untested = np.maximum(discord, frame_error)
    if folds.tell_no_scale(problem, hidden.positions):
        untested = np.maximum(untested, folds.radius_beyond(problem))
    if is_untested := _is_untested(final, chain.trials):
        untested = np.maximum(untested, radius_of_ignorance(positions, positions))

    # The smoother's errors are learned from all readings, so a few lucky anchors must not narrow them.
    is_wary, usual = problem.is_update or final.has_readings, _usual_ratio(final)
    claimed, missed, witnesses = folds.tested(hidden, problem.anchors.positions)
    ratios = Ratios.of(claimed / _widening(final, claimed), missed, witnesses, usual, is_wary)
    as_new = chain.unaided(partial(as_if_new, problem.graph))[samples]
    unvouched = _unvouched(replace(final, problem=problem), folds, hidden, chain.trials)
    return Calibrated(
        positions=positions,
        radius90=np.maximum(ratios.radius90(expected), untested),
        forecast=ratios.forecast(np.maximum(expected, untested / ASSESS.usual_ratio)[~problem.is_anchor]),
        unvouched=unvouched | (frame_error > ASSESS.usual_ratio * ASSESS.lost),
        for_new=Ratios.of(*folds.tested(as_new, problem.anchors.positions), usual, True),
        findings=(_UNTESTED,) * is_untested,
    )


def _usual_ratio(final: Estimate) -> float:
    """Return the prior ratio of ``radius90`` to the expected error, before any hidden anchor has tested it."""
    if final.mapped:
        return ratio_of_paths(final.mapped.adjusted.unmodelled, final.mapped.adjusted.explained)
    return ASSESS.learned_ratio if final.powers or final.has_readings else ASSESS.usual_ratio


def _widening(final: Estimate, claimed: np.ndarray) -> float:
    """Return the factor by which hiding anchors has widened their ``claimed`` errors, but not their true ones.

    A chart's widths are the gaps between the anchors, which grow in a fold, most of all along a corridor. Yet hidden
    anchors lie as near to the visible ones as other samples do. A map's widths come from its own evidence.
    """
    others = final.belief.expected_error[~final.problem.is_anchor]
    if final.mapped or final.powers or final.has_readings or not (len(claimed) and len(others)):
        return 1.0
    return max(1.0, float(np.exp(np.log(claimed).mean() - np.log(others).mean())))


def _with_rivals(final: Estimate, trials: list[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions on which the final map and the folds' agree best, and the maps' mean distance from them.

    Where few paths reach, a map can confirm its own mistakes, but each map makes different ones. A map is weighted by
    the number of anchors that it has seen. One with none to spare may be mirrored, so it widens the radii and moves no
    position.
    """
    rivals = [final, *(trial for trial in trials if trial.mapped and final.mapped)]
    weights = np.array([len(rival.problem.anchors) or 1 for rival in rivals])
    weights, own = weights / weights.sum(), final.belief
    mixture = replace(own, weights=weights[0] * own.weights)
    for rival, weight in zip(rivals[1:], weights[1:], strict=True):
        if len(rival.problem.anchors) > FEWEST_ANCHORS:
            mixture = mixture.beside(rival.belief, weight)
    positions = final.problem.positions(replace(mixture, weights=mixture.weights / mixture.weights.sum(1)[:, None]))
    return positions, weights @ [errors(positions, final.problem.positions(rival.belief)) for rival in rivals]


def _is_untested(final: Estimate, trials: list[Estimate]) -> bool:
    """Whether the positions rest on the anchors alone, and no fold has enough of those to stand for the fit."""
    has_poses = final.powers and np.isinf(final.powers.reach)
    is_mapped = final.mapped or final.has_readings or has_poses
    return bool(trials) and not is_mapped and not any(trial.problem.is_anchored for trial in trials)


def _unvouched(final: Estimate, folds: Folds, hidden: Belief, trials: list[Estimate]) -> np.ndarray:
    """Return the mask of unfamiliar samples.

    They are far less sure than any hidden anchor, or more remote than those without the map accounting for them.
    """
    problem, expected = final.problem, final.belief.expected_error
    if not folds.hidden:
        # The samples may spread far wider than the stations.
        lost = ASSESS.lost * max(1, np.median(np.linalg.norm(final.belief.positions, axis=1)))
        return expected > np.clip(2 * np.median(expected), lost, 2 * lost)
    beyond = folds.is_beyond(problem)
    if final.mapped or final.has_readings:
        beyond &= expected > ASSESS.fixed * problem.anchor_reach
    samples, pairs = problem.anchors.samples, zip(trials, folds.hidden, strict=True)
    if final.power_fix and (tested := [t.power_fix.misfits[samples[own]] for t, own in pairs if t.power_fix]):
        misfit, error = (
            np.quantile(each, 0.95) for each in (np.concatenate(tested), hidden.expected_error[folds.tried])
        )
        beyond &= (final.power_fix.misfits > ASSESS.remote * (misfit + POWERS.chance_misfit)) | (expected > error)
    return beyond | (
        expected > max(ASSESS.unsure * hidden.expected_error[folds.tried].max(), problem.sample_spacing(final.belief))
    )
