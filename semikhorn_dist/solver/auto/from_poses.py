"""``auto`` where the stations' poses fix the frame, and no anchor can test it.

So the rival charts that the poses allow are refined, and those that the likelihood cannot rule out widen the radii.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from semikhorn_dist.constants import ASSESS, MAPPING, POSES
from semikhorn_dist.solver.assess.radius import COVERAGE
from semikhorn_dist.solver.assess.stations import contradicted
from semikhorn_dist.solver.auto.smoothing import Recorded, smoothed
from semikhorn_dist.solver.auto.stages import Estimate, Started, placed, power_map, unpinned
from semikhorn_dist.solver.auto.undeclared import in_likeliest_unit
from semikhorn_dist.solver.estimate.mapping import Mapped, Mapper, significance
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.observations import ODDS, SPACINGS, Hardware, Paths
from semikhorn_dist.solver.model.problem import Problem, errors
from semikhorn_dist.solver.model.sources import SourceKind, wrap
from semikhorn_dist.solver.readings.set_up import COMPASS
from semikhorn_dist.solver.start.by_powers import tied_by_powers
from semikhorn_dist.solver.start.poses import PoseSearch

_RIVALS = 3
_MOST_EXCHANGED = 8
"""The most stations for which exchanges of two poses are tried. Among more, the others outvote such a pair."""
_UNFIT = (
    "The stations do not agree on where the samples are under the given poses, so do not rely on these positions: "
    "their radius90 spans the site. Check each row of the poses, and that facing_deg runs anticlockwise from x. Or "
    "survey a few anchors."
)
_BY_POWERS = (
    "The powers bear the stations' places out, but the first arrivals do not point to them, as happens without line of "
    "sight. So the positions rest on the chart and the powers, and radius90 says how rough they are. A few anchors "
    "would sharpen them. If the stations do see the users, check facing_deg and the stations' clocks."
)


@dataclass(frozen=True)
class Rival:
    mapper: Mapper
    mapped: Mapped

    @property
    def misfit(self) -> float:
        return float(np.median(self.misfits))

    @cached_property
    def misfits(self) -> np.ndarray:
        """The median error of each station's loud first arrivals, over the noise that the grid search allows for."""
        known, keys = self.mapped.known, self.mapped.adjusted.keys
        stations = known.sources[known.sources.kinds == SourceKind.STATION]
        view, first = stations.view(keys.positions[:, None]), Paths(keys.paths.values[:, stations.stations, 0])
        late = first.lengths - view.length - keys.clocks[:, known.clocks.groups[stations.stations]]
        turned = wrap(first.directions - view.direction)
        errors = np.abs(np.where(stations.is_aimed, turned / POSES.direction_noise, late / POSES.length_noise))
        odds = self.mapper.links.first_arrivals.values[keys.samples][:, stations.stations, 0, ODDS]
        links = (
            (own[heard], loud[heard]) for own, loud in zip(errors.T, odds.T, strict=True) if (heard := own >= 0).any()
        )
        typical = [np.median(own[loud >= np.quantile(loud, 1 - POSES.loudest)]) for own, loud in links]
        # A map that explains most of the echoes has no clutter to blame.
        has_echoes = len(known.sources) > 2 * len(stations)
        strictness = max(1, has_echoes * self.mapped.adjusted.explained / POSES.cluttered)
        return strictness * np.array(typical or [np.inf])

    def fits(self, everywhere: bool = False) -> bool:
        """Whether the map accounts for the typical station's first arrivals, or for those of all."""
        misfit = self.misfits.max() if everywhere else self.misfit
        return bool(misfit <= 1 and self.mapped.adjusted.explained >= POSES.least_explained)

    def bears_out(self, is_as_given: bool) -> bool:
        """Whether the map confirms the poses.

        Corrected poses must suit all stations, since some suit most by chance.
        """
        return self.fits(not is_as_given) and self.contradicted < 0.5

    @property
    def contradicted(self) -> float:
        """The share of the given poses that the map contradicts. A folded map can fit well by ignoring them."""
        poses = self.mapper.links.hardware.poses
        return len(contradicted(self.mapped.known, poses)) / np.isfinite(poses[:, 0]).sum()


def from_poses(problem: Problem, links: Clocked | None) -> Started:
    anywhere = Estimate(problem, Belief.around(np.zeros((problem.samples, 2)), 1))
    assert problem.observations
    if problem.observations.readings.size and not problem.observations.has_echoes:
        return _by_readings(anywhere, links)
    if not links:
        estimate = power_map(problem)[0].run(anywhere)
        return Started("power map", estimate, estimate.belief, np.zeros(problem.samples))
    (rivals, of_unit), slip, read = _rivals(problem, links), "", links
    if not rivals or any(rival.contradicted for rival in rivals) or min(rival.misfit for rival in rivals) > 0.5:
        readings = [(text, replace(links, hardware=hardware)) for text, hardware in _readings(links.hardware)]
        slip, read = max(
            readings, key=lambda each: _likelihood(problem, each[1]) - POSES.slip * (each is not readings[0])
        )
        rivals, of_unit = (rivals, of_unit) if read is readings[0][1] else _rivals(problem, read)
    if not rivals:
        return _by_powers(problem) or _unfit(Estimate(problem, _quick_chart(problem, links)))
    scores = [rival.mapper.log_likelihoods(rival.mapped) for rival in rivals]
    best = int(np.argmax(np.mean(scores, axis=1)))
    estimate = _placed(rivals[best])
    if not rivals[best].bears_out(read.hardware.poses is links.hardware.poses):
        return _by_powers(problem) or _unfit(estimate)
    frame_error = np.zeros(problem.samples)
    for rival, score in zip(rivals, scores, strict=True):
        if rival is not rivals[best] and (chance := ndtr(significance(score, scores[best]))) > POSES.ruled_out:
            # A rival with one chance in ten must lie within radius90.
            apart = errors(_placed(rival).belief.positions, estimate.belief.positions)
            frame_error = np.maximum(frame_error, min(1, chance / (1 - COVERAGE)) * apart)
    mapper, findings = rivals[best].mapper, (*of_unit, slip) if slip else of_unit
    return Started("bearings", estimate, mapper.start, frame_error, findings, mapper.links.hardware.poses)


def _by_readings(anywhere: Estimate, links: Clocked | None) -> Started:
    """Fit the readings straight from the poses. A chart is the start only if a station has azimuths and no facing."""
    problem, start = anywhere.problem, None
    if links and (np.isfinite(links.paths.directions).any(axis=(0, 2)) & np.isnan(links.hardware.poses[:, 2])).any():
        start = _quick_chart(problem, links)
    found = smoothed(Recorded.of(problem), None, start)
    estimate = replace(anywhere, belief=found.belief, smoothed=found)
    return Started("readings", estimate, found.belief, np.zeros(problem.samples)) if found.fits else _unfit(estimate)


def _by_powers(problem: Problem) -> Started | None:
    """Tie the geodesic chart to the poses by the powers, where the paths fail. None unless the powers confirm them."""
    assert problem.observations and problem.hardware
    levels, places = problem.observations.levels, problem.hardware.poses[:, :2]
    if (posed := np.isfinite(places[:, 0])).sum() < POSES.fewest_for_powers:
        return None
    problem, chart = unpinned(problem)
    tied = tied_by_powers(chart.positions, levels[:, posed], places[posed], problem.drawn)
    if tied.explained < POSES.least_of_powers:
        return None
    belief = Belief.around(tied.positions, tied.error / ASSESS.usual_ratio / np.sqrt(2))
    return Started(
        "geodesic chart", Estimate(problem, belief), belief, np.full(problem.samples, tied.error), (_BY_POWERS,)
    )


def _search(problem: Problem, links: Clocked) -> PoseSearch:
    return PoseSearch(links.paths, links.clocks, links.hardware, problem.drawn)


def _quick_chart(problem: Problem, links: Clocked) -> Belief:
    search = _search(problem, links)
    return search.chart(search.set_ups(1)[0])


def _likelihood(problem: Problem, links: Clocked) -> float:
    return _search(problem, links).set_ups(POSES.tries // 2)[0].log_likelihood


def _rivals(problem: Problem, links: Clocked) -> tuple[list[Rival], tuple[str, ...]]:
    """The maps from the likeliest ways in which the arrays may be set up, and any warning of the unit."""
    links, of_unit = in_likeliest_unit(problem, links, partial(_quick_chart, problem))
    search, found = _search(problem, links), []
    set_ups = search.set_ups(POSES.tries)[:_RIVALS]
    for set_up in set_ups:
        if set_up.log_likelihood > set_ups[0].log_likelihood - POSES.slip:
            mapper = Mapper(problem, links, search.chart(set_up), MAPPING.keys)
            if mapped := mapper.begin():
                found.append(Rival(mapper, mapper.extend(mapped, MAPPING.rounds + MAPPING.last_rounds)))
    return found, of_unit


def _placed(rival: Rival) -> Estimate:
    return placed(Estimate(rival.mapper.problem, rival.mapper.start), rival.mapper, rival.mapped)


def _unfit(estimate: Estimate) -> Started:
    """Return a start that warns that the poses do not fit. Any sample may be across the site, whose spread is 1."""
    stage, belief = "readings" if estimate.smoothed else "bearings", estimate.belief
    return Started(stage, estimate, belief, 1 + np.linalg.norm(belief.positions, axis=1), (_UNFIT,))


def _readings(hardware: Hardware) -> Iterator[tuple[str, Hardware]]:
    """Yield interpretations of the hardware, each with any warning.

    They are: as given, with other antenna spacings, and with each usual mistake in the table of poses corrected.
    ``cautions`` warns of exchanged poses, since it knows the stations' names.
    """
    poses, turns = hardware.poses, hardware.turns
    yield "", hardware
    if (np.isnan(hardware.spacings) & np.isfinite(hardware.beams)).any():
        yield from (("", hardware.spaced(spacing)) for spacing in SPACINGS if spacing != 1)
    if np.isfinite(poses[:, 2]).any():
        facings = np.pi / 2 - poses[:, 2] + 2 * turns
        yield COMPASS, replace(hardware, poses=np.column_stack([poses[:, :2], facings, poses[:, 3]]))
    given = np.flatnonzero(np.isfinite(poses[:, 0]))
    for a, b in combinations(given if len(given) <= _MOST_EXCHANGED else (), 2):
        exchanged = poses.copy()
        exchanged[[a, b]] = poses[[b, a]]
        yield "", replace(hardware, poses=exchanged)
