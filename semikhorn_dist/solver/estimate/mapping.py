"""Learn the map of paths from key samples, starting from a rough chart: multipath SLAM.

Each round localises the keys, associates their paths with the sources, adds sources by RANSAC, and adjusts the whole.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.numerics.grid import nodes
from semikhorn_dist.numerics.least_squares import Stop
from semikhorn_dist.solver.estimate.adjustment import Adjusted, KeyPriors, adjust
from semikhorn_dist.solver.estimate.association import associated, rival_densities, with_detection
from semikhorn_dist.solver.estimate.path_search import Fix, search_paths
from semikhorn_dist.solver.estimate.spreading import next_prior, pins_enough
from semikhorn_dist.solver.model.belief import Belief, widths_of
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.maps import PATH_CELLS, PathMap
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.model.sources import SourceKind, Sources
from semikhorn_dist.solver.options import MAPPING, NOISE, PRIORS, RANSAC
from semikhorn_dist.solver.start.ransac import Sightings
from semikhorn_dist.solver.start.stations import StationSearch
from semikhorn_dist.solver.start.virtual_anchors import find_virtual_anchors


@dataclass(frozen=True)
class Mapped:
    known: PathMap
    belief: Belief
    """Of all samples: the chart, but for those that were localised."""
    adjusted: Adjusted
    rounds: int = 0
    """How often it was extended."""


@dataclass(frozen=True)
class Mapper:
    problem: Problem
    links: Clocked
    chart: Belief
    """The start, which is also each key's prior."""
    size: int
    """The most keys."""

    @cached_property
    def candidates(self) -> np.ndarray:
        """For keys: up to half of them anchors, and the others from all over the site, in their random order."""
        drawn, is_anchor = self.problem.drawn, self.problem.is_anchor[self.problem.drawn]
        anchors = is_anchor & (is_anchor.cumsum() <= self.size // 2)
        return drawn[anchors | (~is_anchor & ((~is_anchor).cumsum() <= self.size - anchors.sum()))]

    def begin(self) -> Mapped | None:
        """The stations alone. None if none is found."""
        some, links = self.candidates, self.links
        widths = self.chart.expected_error[some] / np.sqrt(2) * ~self.problem.is_anchor[some]
        keys = self._keys(some, self.problem.positions(self.chart)[some], widths, np.nan)
        search = self._search(keys, 0)
        if not len(sources := search.missing(Sources.of(0))):
            return None
        adjusted = self._adjusted(*search.direct_paths(sources), PRIORS.survey, 2 * MAPPING.adjustments)
        for _ in range(MAPPING.settling_rounds):
            keys = self._sure_keys(self._localised(adjusted, adjusted.known, self.chart[some].or_anywhere()))
            sources = adjusted.known.sources
            adjusted = self._adjusted(
                sources,
                associated(sources, links.clocks.groups, keys, MAPPING.first_gate),
                adjusted.survey_error,
                MAPPING.adjustments,
            )
        return Mapped(adjusted.known, self.chart, adjusted)

    def extend(self, mapped: Mapped, rounds: int) -> Mapped:
        """With these samples and anchors, and with the sources that they reveal."""
        some, groups = self.candidates, self.links.clocks.groups
        for _ in range(rounds):
            if mapped.rounds and pins_enough(self.problem, mapped.belief, self.chart, some):
                prior = next_prior(self.problem, mapped.belief, self.chart)[0][some]
            else:
                prior = self.chart[some].or_anywhere()
            fix = self._localised(mapped.adjusted, mapped.known, prior)
            keys = self._sure_keys(fix)
            sources = self._discovered(mapped.known.sources, keys, mapped.rounds + 1)
            adjusted = self._adjusted(
                sources,
                associated(sources, groups, keys, MAPPING.gate),
                mapped.adjusted.survey_error,
                MAPPING.adjustments,
                NOISE.overfit,
            )
            paths = self.links.paths.found[some].sum(axis=(1, 2)).clip(1)
            null = MAPPING.null_share * np.median((fix.evidence - MAPPING.null_from) / paths).clip(0)
            known = replace(with_detection(adjusted.known, adjusted.keys), null=float(null))
            is_done = len(sources) == len(mapped.known.sources) and adjusted.stop is Stop.CONVERGED
            mapped = Mapped(known, mapped.belief.replacing(some, fix.belief), adjusted, mapped.rounds + 1)
            if is_done:
                break
        return mapped

    def finish(self, mapped: Mapped) -> Mapped:
        """Adjusted until the cost no longer falls, and with the map's uncertainty."""
        keys, hardware = mapped.adjusted.keys, self.links.hardware
        expected = self._expected(keys, mapped.adjusted.survey_error)
        adjusted = adjust(mapped.known, keys, expected, hardware, MAPPING.last_steps, 1, NOISE.overfit)
        known, covariances = adjusted.known, adjusted.equations.uncertainty
        # Of the three nearest keys, the one with the median uncertainty speaks for a node.
        nearest = (
            KDTree(adjusted.keys.positions).query(nodes(known.grid, PATH_CELLS), [1, 2, 3])[1].clip(max=len(keys) - 1)
        )
        middle = np.take_along_axis(nearest, widths_of(covariances)[nearest].argsort(axis=1)[:, 1:2], axis=1)[:, 0]
        return replace(mapped, known=replace(known, uncertainty=covariances[middle]), adjusted=adjusted)

    def log_likelihoods(self, mapped: Mapped) -> np.ndarray:
        """(candidate,): of its paths under this map, which may be compared with those under another.

        Clutter is a Poisson process, and a ratio against it becomes a likelihood by adding its own.
        """
        known, paths = mapped.known, self.links.paths[self.candidates]
        rates = np.log(known.clutter[:, np.arange(paths.values.shape[2]).clip(max=1)])
        of_clutter = (paths.found * rates).sum(axis=(1, 2)) - paths.found[..., 0] @ known.clutter.sum(axis=1)
        chart = self.chart[self.candidates]
        prior = replace(chart.heaviest(), points=mapped.belief.points[self.candidates, :1])
        return self._localised(mapped.adjusted, known, prior).evidence + of_clutter

    def _localised(self, last: Adjusted, known: PathMap, prior: Belief) -> Fix:
        """The candidates. Anchors start where they were surveyed, as widely as the map still disagrees with them."""
        some = self.candidates
        held, width = self.problem.is_anchor[some], 2 * last.survey_error
        prior = prior.replacing(held, Belief.around(self.problem.positions(self.chart)[some[held]], width))
        return search_paths(known, self.links.paths[some], prior.merged())

    def _keys(self, some: np.ndarray, positions: np.ndarray, widths: np.ndarray, clocks: np.ndarray | float) -> Keys:
        paths = self.links.paths[some]
        clocks = clocks + np.zeros((len(some), self.links.clocks.count))
        return Keys(some, paths, positions, widths, clocks, np.full(paths.shares.shape, CLUTTER))

    def _sure_keys(self, fix: Fix) -> Keys:
        """The anchors, and the candidates whose mixture has one mode that is not far wider than the best keys'.

        Where only some are fixed by their paths, the usual one is no measure: the others would teach the map nothing
        but the chart.
        """
        belief, error, is_anchor = fix.belief, fix.belief.expected_error, self.problem.is_anchor[self.candidates]
        best, usual = np.quantile(error if is_anchor.all() else error[~is_anchor], [MAPPING.best_keys, 0.5])
        limit = np.maximum(MAPPING.key_error * best, MAPPING.sharper * self.chart.expected_error[self.candidates])
        sure = (error < MAPPING.one_mode * belief.widths[:, 0]) & (error <= limit.clip(max=MAPPING.key_error * usual))
        keys = self._keys(self.candidates, belief.points[:, 0], belief.widths[:, 0], fix.clocks)
        return keys[sure | is_anchor if sure.any() else ~sure]

    def _expected(self, keys: Keys, survey_error: float) -> KeyPriors:
        some = keys.samples
        return KeyPriors(
            self.problem.positions(self.chart)[some],
            MAPPING.chart_margin * self.chart.expected_error[some],
            self.problem.is_anchor[some],
            survey_error,
        )

    def _adjusted(
        self, sources: Sources, keys: Keys, survey_error: float, rounds: int, overfit: float = 1.0
    ) -> Adjusted:
        """Without the virtual anchors that explain next to nothing."""
        kept = np.bincount(keys.owners[keys.owners != CLUTTER], minlength=len(sources)) >= RANSAC.fewest_paths
        kept |= sources.kinds == SourceKind.STATION
        keys = replace(keys, owners=np.append(np.where(kept, kept.cumsum() - 1, CLUTTER), CLUTTER)[keys.owners])
        known = PathMap.unmapped(sources[kept], self.links.clocks, self.links.span)
        return adjust(known, keys, self._expected(keys, survey_error), self.links.hardware, 1, rounds, overfit)

    def _search(self, keys: Keys, round_: int) -> StationSearch:
        links, salt = self.links, 2 * RANSAC.batches * (round_ + 64 * (self.problem.seed % 4096))
        lots = self.problem.graph.ranks[keys.samples]
        return StationSearch(keys, lots, links.levels[keys.samples], links.hardware, links.clocks, links.span, salt)

    def _discovered(self, sources: Sources, keys: Keys, round_: int) -> Sources:
        groups = self.links.clocks.groups
        keys = associated(sources, groups, keys, MAPPING.first_gate)
        search, left, rivals = self._search(keys, round_), keys.unexplained, rival_densities(sources, groups, keys)
        most = int(np.clip(MAPPING.sources // len(groups), 2, MAPPING.sources_a_station))
        sources = search.second_tries(sources)
        found = [search.missing(sources)]
        for own in np.flatnonzero(sources.kinds == SourceKind.STATION):
            b = sources.stations[own]
            paths = Sightings.of(keys, search.lots, b, keys.clocks[:, groups[b]], left[:, b], rivals[:, b])
            room = min(MAPPING.sources_a_round, most - (sources.stations == b).sum())
            found.append(find_virtual_anchors(sources[[own]], paths, room, search.salt))
        return Sources.joined(sources, *found)


def significance(log_likelihoods: np.ndarray, rivals: np.ndarray) -> float:
    """By how many standard errors the first are higher, given that neighbouring keys are no independent witnesses."""
    gains = log_likelihoods - rivals
    return float(gains.mean() / (gains.std() + 1e-9) * np.sqrt(min(len(gains), MAPPING.key_weight * MAPPING.keys)))
