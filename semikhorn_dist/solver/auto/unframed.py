"""``auto`` without anchors or poses: the shape of the site, with no origin and no direction.

The geodesic chart is the start. Where the paths bear a map out, the samples are placed on that, in turns with learning
it again from where they were put. Delays are lengths, so the chart is then in metres.
"""

import numpy as np

from semikhorn_dist.constants import GEODESIC, MAPPING
from semikhorn_dist.solver.assess.solution import Solution
from semikhorn_dist.solver.auto import stages
from semikhorn_dist.solver.auto.from_poses import Rival
from semikhorn_dist.solver.auto.stages import Estimate
from semikhorn_dist.solver.auto.undeclared import tried
from semikhorn_dist.solver.estimate.mapping import Mapped, Mapper
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.problem import Problem

_SPREADS = 2.0 ** np.arange(-3, 2)
"""The spreads of the site that are tried, in spans of the lengths. The adjustment makes up a factor of two."""


def solve_unframed(problem: Problem) -> Solution:
    problem, chart = stages.unpinned(problem)
    links, names, unit, adjustment = Clocked.of(problem), ["geodesic chart"], None, None
    if links and problem.observations and problem.observations.has_echoes:
        has_lengths = np.isfinite(links.paths.lengths).any()
        spread = _likeliest_spread(problem, links, chart) if has_lengths else 1.0
        if found := _mapped(problem, links.in_unit(spread), chart):
            chart, adjustment = found[0], found[1].adjusted.summary()
            names, unit = [*names, "bearings"], spread if has_lengths else None
    converged = not adjustment or adjustment["converged"]
    notes = {
        "chosen": {"is_in_metres": unit is not None},
        "stages": [{"name": name, "held_out_error": None, "used": True} for name in names],
        "convergence": {"converged": converged, "affinity": None, "embedding": None, "adjustment": adjustment},
    }
    positions = (chart.positions - chart.positions.mean(axis=0)) * (unit or 1)
    return Solution(positions, np.full(problem.samples, np.nan), np.empty((0, 2)), np.nan, notes)


def _likeliest_spread(problem: Problem, links: Clocked, chart: Belief) -> float:
    return max(
        links.span * _SPREADS, key=lambda each: tried(problem, links.in_unit(each), chart).log_likelihoods.mean()
    )


def _mapped(problem: Problem, links: Clocked, chart: Belief) -> tuple[Belief, Mapped] | None:
    """Learn a map of paths and place the samples, in turns. None if the stations disagree, as without line of sight."""
    found = None
    for _ in range(MAPPING.unframed_turns):
        mapper = Mapper(problem, links, chart, MAPPING.fold_keys)
        mapped = mapper.begin()
        if not (mapped and Rival(mapper, mapped := mapper.extend(mapped, MAPPING.rounds)).fits()):
            break
        # The map's own uncertainty is left out. Most of it is that of the frame, which moves all samples alike.
        belief = stages.on_map(Estimate(problem, chart), mapper, mapped).belief
        belief = follow_tracks(problem.graph.tracks, belief)[0] if problem.graph.tracks else belief
        found, chart = (belief, mapped), Belief.around(belief.positions, GEODESIC.error)
    return found
