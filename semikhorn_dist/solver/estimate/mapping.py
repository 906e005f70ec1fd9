"""Learn the map of paths from key samples, starting from a rough chart: multipath SLAM.

The stations come first, from the first arrivals alone: in dense multipath some other path always fits a wrong place.
Each further round localises the keys, associates their paths with the sources, adds sources by RANSAC, and adjusts
the whole.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import MAPPING, PRIORS, RANSAC
from semikhorn_dist.numerics.grid import nodes
from semikhorn_dist.numerics.least_squares import Stop
from semikhorn_dist.solver.estimate.adjustment import Adjusted, KeyPriors, adjust
from semikhorn_dist.solver.estimate.association import associated, with_detection
from semikhorn_dist.solver.estimate.drift import Lateness, jitters
from semikhorn_dist.solver.estimate.heights import height_evidence, with_heights_read
from semikhorn_dist.solver.estimate.path_search import Fix, search_paths
from semikhorn_dist.solver.estimate.rough_fixes import Followed
from semikhorn_dist.solver.estimate.spreading import next_prior, pins_enough
from semikhorn_dist.solver.model.belief import Belief, widths_of
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.maps import PATH_CELLS, PathMap
from semikhorn_dist.solver.model.observations import Paths
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.model.sources import SourceKind, Sources
from semikhorn_dist.solver.start.ransac import Sightings
from semikhorn_dist.solver.start.stations import StationSearch
from semikhorn_dist.solver.start.virtual_anchors import find_virtual_anchors


@dataclass(frozen=True)
class Mapped:
    known: PathMap
    belief: Belief
    """The belief about all samples. It is the chart's for those that have not been localised."""
    chart: Belief
    """The keys' priors: the starting chart, or its later refinement by smoothing rough fixes along the tracks."""
    adjusted: Adjusted
    drift: np.ndarray
    """The (sample, station) drift of the clocks, as lengths."""
    heights: np.ndarray
    """The (sample,) height of the device at each sample."""
    rounds: int = 0
    """The number of rounds in which the map has been extended."""


@dataclass(frozen=True)
class Mapper:
    problem: Problem
    links: Clocked
    start: Belief
    size: int
    """The largest number of key samples."""

    @cached_property
    def candidates(self) -> np.ndarray:
        """The samples that may become keys, in random order: up to half anchors, the rest from all over the site."""
        drawn, is_anchor = self.problem.drawn, self.problem.is_anchor[self.problem.drawn]
        anchors = is_anchor & (is_anchor.cumsum() <= self.size // 2)
        return drawn[anchors | (~is_anchor & ((~is_anchor).cumsum() <= self.size - anchors.sum()))]

    def first_search(self) -> tuple[PathMap, StationSearch]:
        """Return an empty map, and the search for its stations among the first arrivals, with keys at their starts."""
        some, links, problem = self.candidates, self.links, self.problem
        paths = links.first_arrivals[some].at_heights(problem.devices.heights()[some])
        widths = self.start.expected_error[some] / np.sqrt(2) * ~problem.is_anchor[some]
        clocks = np.tile(np.where(links.clocks.held, 0, np.nan), (len(some), 1))
        known = PathMap.unmapped(Sources.of(0), links.clocks, links.span)
        return known, self._search(
            known, Keys.unowned(some, paths, problem.positions(self.start)[some], widths, clocks), 0
        )

    def begin(self) -> Mapped | None:
        """Learn a map of the stations alone, from the first arrivals. Returns None if no station is found."""
        (known, search), chart, links = self.first_search(), self.start, self.links
        if not len(sources := search.missing(known.sources)):
            return None
        sources, keys = search.direct_paths(sources)
        adjusted = self._adjusted(replace(known, sources=sources), keys, chart, PRIORS.survey, 2 * MAPPING.adjustments)
        mapped = Mapped(
            adjusted.known, chart, chart, adjusted, np.zeros(links.levels.shape), self.problem.devices.heights()
        )
        for _ in range(MAPPING.settling_rounds):
            mapped, keys = self._relocalised(mapped, True)
            keys = associated(mapped.known, keys)
            adjusted = self._adjusted(mapped.known, keys, mapped.chart, adjusted.survey_error, MAPPING.adjustments)
            # Heights are estimated this early, or a device at another height would give false images that confirm the
            # wrong one.
            heights = self._heights(adjusted.known, adjusted.keys) if self.problem.timeline else mapped.heights
            mapped = replace(mapped, known=adjusted.known, adjusted=adjusted, heights=heights)
        return mapped

    def extend(self, mapped: Mapped, rounds: int) -> Mapped:
        """Refine the map with this mapper's samples and anchors, and add the sources that they reveal."""
        for _ in range(rounds):
            mapped, keys = self._relocalised(mapped, not mapped.rounds)
            keys = Keys.unowned(
                keys.samples, self.paths(mapped, keys.samples), keys.positions, keys.widths, keys.clocks
            )
            known = replace(mapped.known, sources=self._discovered(mapped.known, keys, mapped.rounds + 1))
            is_done, survey_error = len(known.sources) == len(mapped.known.sources), mapped.adjusted.survey_error
            adjusted = self._adjusted(known, associated(known, keys), mapped.chart, survey_error, MAPPING.adjustments)
            known = replace(with_detection(adjusted.known, adjusted.keys), null=0.0)
            mapped = self._with_devices(replace(mapped, known=known, adjusted=adjusted, rounds=mapped.rounds + 1))
            if is_done and adjusted.stop is Stop.CONVERGED:
                break
        return mapped

    def _with_devices(self, mapped: Mapped) -> Mapped:
        """Update the devices' heights from the adjusted keys, and stop sharing the clocks if they jitter."""
        known, keys, heights = mapped.known, mapped.adjusted.keys, mapped.heights
        if known.clocks.are_shared and jitters(Lateness.of(known, keys), known.clocks.groups):
            known, keys = known.with_own_clocks(), replace(keys, clocks=keys.clocks[:, known.clocks.groups])
        if self.problem.devices.spread or self.problem.timeline:
            known = with_heights_read(known, keys)
            heights = self._heights(known, keys)
        return replace(mapped, known=known, adjusted=replace(mapped.adjusted, keys=keys), heights=heights)

    def _heights(self, known: PathMap, keys: Keys) -> np.ndarray:
        return self.problem.devices.heights(keys.samples, height_evidence(known, keys))

    def with_settled_heights(self, mapped: Mapped) -> Mapped:
        """Iterate the devices' heights.

        Paths matched at one height tend to confirm it, so this takes several rounds.
        """
        keys = mapped.adjusted.keys
        prior = Belief.around(keys.positions, mapped.known.grid[2])
        for _ in range(MAPPING.height_rounds):
            fix = search_paths(mapped.known, paths := self.paths(mapped, keys.samples), prior)
            found = Keys.unowned(keys.samples, paths, fix.belief.points[:, 0], fix.belief.widths[:, 0], fix.clocks)
            mapped = replace(mapped, heights=self._heights(mapped.known, associated(mapped.known, found)))
        return mapped

    def finish(self, mapped: Mapped) -> Mapped:
        """Adjust the map until the cost no longer falls, and add its uncertainty at each node."""
        keys, hardware = mapped.adjusted.keys, self.links.hardware
        expected = self._expected(keys, mapped.chart, mapped.adjusted.survey_error)
        adjusted = adjust(mapped.known, keys, expected, hardware, MAPPING.last_steps, 1)
        known, covariances = adjusted.known, adjusted.equations.uncertainty
        # Of the three nearest keys, the one with the median uncertainty speaks for a node.
        nearest = (
            KDTree(adjusted.keys.positions).query(nodes(known.grid, PATH_CELLS), [1, 2, 3])[1].clip(max=len(keys) - 1)
        )
        middle = np.take_along_axis(nearest, widths_of(covariances)[nearest].argsort(axis=1)[:, 1:2], axis=1)[:, 0]
        return replace(mapped, known=replace(known, uncertainty=covariances[middle]), adjusted=adjusted)

    def paths(self, mapped: Mapped, samples: np.ndarray | slice = slice(None), first: bool = False) -> Paths:
        """Return the paths, or only the ``first`` arrivals, less the clocks' drift and at the devices' heights."""
        paths = (self.links.first_arrivals if first else self.links.paths)[samples]
        return paths.with_lengths(paths.lengths - mapped.drift[samples, :, None]).at_heights(mapped.heights[samples])

    def is_rough(self, mapped: Mapped) -> bool:
        """Whether few samples are pinned down by their paths alone."""
        return not pins_enough(self.problem, mapped.belief, mapped.chart, self.candidates)

    def log_likelihoods(self, mapped: Mapped) -> np.ndarray:
        """Return the (candidate,) log-likelihoods of the paths under this map, which are comparable between maps.

        Clutter is a Poisson process. Adding its log-likelihood turns the ratio against clutter into a likelihood.
        """
        known, paths = mapped.known, self.paths(mapped, self.candidates)
        rates = np.log(known.clutter[:, np.arange(paths.values.shape[2]).clip(max=1)])
        of_clutter = (paths.found * rates).sum(axis=(1, 2)) - paths.found[..., 0] @ known.clutter.sum(axis=1)
        prior = replace(self.start[self.candidates].heaviest(), points=mapped.belief.points[self.candidates, :1])
        return self._localised(mapped, paths, prior).evidence + of_clutter

    def _relocalised(self, mapped: Mapped, first: bool) -> tuple[Mapped, Keys]:
        """Localise the candidates on the present map, by all paths or the ``first`` arrivals, and choose the keys."""
        some, is_tracked = self.candidates, False
        if not self.is_rough(mapped):
            prior = next_prior(self.problem, mapped.belief, mapped.chart)[0][some]
        elif self._followed:
            mapped, is_tracked = self._tracked(mapped, self._followed, first), True
            prior = mapped.chart[some]
        else:
            prior = mapped.chart[some].or_anywhere()
        fix = self._localised(mapped, paths := self.paths(mapped, some, first), prior)
        keys = Keys.unowned(some, paths, fix.belief.points[:, 0], fix.belief.widths[:, 0], fix.clocks)
        keys = keys if is_tracked else keys[self._sure(fix.belief, mapped.chart)]
        return replace(mapped, belief=mapped.belief.replacing(some, fix.belief)), keys

    @cached_property
    def _followed(self) -> Followed | None:
        return Followed.of(self.problem, self.candidates, self.size)

    def _tracked(self, mapped: Mapped, followed: Followed, first: bool) -> Mapped:
        """Improve the chart along the tracks, and estimate the clocks' drift unless the first arrivals showed none."""
        known, paths = mapped.known, self.paths(mapped, followed.samples, first)
        belief, chart = followed.tracked(known, paths, mapped.chart, self.start)
        if known.clocks.are_shared and (not mapped.rounds or mapped.drift.any()):
            mapped = replace(mapped, drift=followed.drift(known, paths, belief, mapped.drift))
        return replace(mapped, chart=chart)

    def _localised(self, mapped: Mapped, paths: Paths, prior: Belief) -> Fix:
        """Localise the candidates.

        An anchor's prior is its surveyed place, as wide as the map disagrees with the survey.
        """
        held, width = self.problem.is_anchor[self.candidates], 2 * mapped.adjusted.survey_error
        surveyed = Belief.around(self.problem.positions(self.start)[self.candidates[held]], width)
        return search_paths(mapped.known, paths, prior.replacing(held, surveyed).merged())

    def _sure(self, belief: Belief, chart: Belief) -> np.ndarray:
        """Return the mask of candidates to use as keys: anchors, and those with one mode not far wider than the best.

        The median candidate is no yardstick where only some are fixed by their paths: the others would teach the map
        nothing but the chart.
        """
        error, is_anchor = belief.expected_error, self.problem.is_anchor[self.candidates]
        best, usual = np.quantile(error if is_anchor.all() else error[~is_anchor], [MAPPING.best_keys, 0.5])
        limit = np.maximum(MAPPING.key_error * best, MAPPING.sharper * chart.expected_error[self.candidates])
        sure = (error < MAPPING.one_mode * belief.widths[:, 0]) & (error <= limit.clip(max=MAPPING.key_error * usual))
        return sure | is_anchor if sure.any() else ~sure

    def _expected(self, keys: Keys, chart: Belief, survey_error: float) -> KeyPriors:
        some = keys.samples
        deviations = MAPPING.chart_margin * chart.expected_error[some]
        return KeyPriors(self.problem.positions(chart)[some], deviations, self.problem.is_anchor[some], survey_error)

    def _adjusted(self, known: PathMap, keys: Keys, chart: Belief, survey_error: float, rounds: int) -> Adjusted:
        """Drop the virtual anchors that explain next to nothing, and run the bundle adjustment."""
        owned, sources = keys.owners != CLUTTER, known.sources
        kept = np.bincount(keys.owners[owned], keys.chances[owned], len(sources)) >= RANSAC.fewest_paths
        kept |= sources.kinds == SourceKind.STATION
        keys = replace(keys, owners=np.append(np.where(kept, kept.cumsum() - 1, CLUTTER), CLUTTER)[keys.owners])
        known = PathMap.unmapped(sources[kept], known.clocks, known.span)
        return adjust(known, keys, self._expected(keys, chart, survey_error), self.links.hardware, 1, rounds)

    def _search(self, known: PathMap, keys: Keys, round_: int) -> StationSearch:
        links, salt = self.links, 2 * RANSAC.batches * (round_ + 64 * (self.problem.seed % 4096))
        lots = self.problem.graph.ranks[keys.samples]
        return StationSearch(keys, lots, links.levels[keys.samples], links.hardware, known.clocks, known.span, salt)

    def _discovered(self, known: PathMap, keys: Keys, round_: int) -> Sources:
        groups, sources, keys = known.clocks.groups, known.sources, associated(known, keys)
        search, left = self._search(known, keys, round_), keys.unexplained
        # Without anchors the poses are the frame, and the keys cannot test them.
        if round_ == 1 and self.problem.is_anchored:
            sources = search.retested(sources)
        most = int(np.clip(MAPPING.sources // len(groups), 2, MAPPING.sources_a_station))
        found = [search.missing(sources)]
        for own in np.flatnonzero(sources.kinds == SourceKind.STATION):
            b = sources.stations[own]
            paths = Sightings.of(keys, search.lots, b, keys.clocks[:, groups[b]], left[:, b])
            room = min(MAPPING.sources_a_round, most - (sources.stations == b).sum())
            found.append(find_virtual_anchors(sources[[own]], paths, room, search.salt))
        return Sources.joined(sources, *found)


def significance(log_likelihoods: np.ndarray, rivals: np.ndarray) -> float:
    """Return by how many standard errors ``log_likelihoods`` exceed ``rivals``, allowing for correlated keys."""
    gains = log_likelihoods - rivals
    return float(gains.mean() / (gains.std() + 1e-9) * np.sqrt(min(len(gains), MAPPING.key_weight * MAPPING.keys)))
