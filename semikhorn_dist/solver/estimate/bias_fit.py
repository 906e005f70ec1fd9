"""Learn the bias map: each station's offset and noise, and then where walls make it late or bend its angles.

A range is never much too short. It is late by a detour that is 0 at the station and grows with the distance, and that
is alike at places close together. So is the bend of an angle. Each is a Gaussian process, which the anchors and the
other samples, where their tracks put them, both inform.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from semikhorn_dist.numerics.grid import cover, nodes
from semikhorn_dist.numerics.kriging import kriged, matern
from semikhorn_dist.numerics.least_squares import minimise
from semikhorn_dist.solver.estimate.bias_search import link_likelihoods, search_biases, summed
from semikhorn_dist.solver.estimate.mapping import Mapper
from semikhorn_dist.solver.estimate.rough_fixes import Followed
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.maps import PATH_CELLS, BiasMap, PathMap
from semikhorn_dist.solver.model.observations import Paths
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.model.sources import DELAY, HEIGHT, Sources, X, Y, wrap
from semikhorn_dist.solver.options import BIASES, NOISE, PRIORS
from semikhorn_dist.solver.start.ranging import first_stations

_GEOMETRY = [X, Y, HEIGHT, DELAY]
"""The first rows of the parameters. The others are the logarithms of the two noises and of the detours' growth."""
_NUDGE = 1e-4
_STEPS, _RETRIES = 15, 2


def learn_biases(problem: Problem, links: Clocked, chart: Belief, found: PathMap | None) -> BiasMap | None:
    """From a rough ``chart``. Stations that measure angles start as they were ``found`` by their paths."""
    keys = Mapper(problem, links, chart, BIASES.keys).candidates
    paths, followed = links.reported.at_heights(problem.devices.heights()), Followed.of(problem, keys, BIASES.keys)
    some, weights = followed.samples if followed else keys, np.where(problem.is_anchor[keys], 1, BIASES.key_weight)
    surveyed, anchors = Belief.around(problem.anchors.positions, PRIORS.survey), problem.anchors.samples

    def located(known: BiasMap) -> Belief:
        belief = problem.held(chart.replacing(some, search_biases(known, paths[some], chart[some])))
        return belief.replacing(some, follow_tracks(followed.tracks, belief[some])[0]) if followed else belief

    plain: BiasMap | None = None
    for _ in range(BIASES.rounds):
        belief = located(plain) if plain else problem.held(chart)
        sources, is_held = first_stations(
            paths[keys], belief[keys], weights, links, found, plain.stations if plain else None
        )
        if not len(sources):
            return None
        grid = cover(np.vstack([belief.positions[keys], sources.poses[is_held, :2]]), PATH_CELLS)
        stations = PathMap.unmapped(sources, links.clocks, links.span)
        prior = chart.replacing(anchors, surveyed)[keys]
        plain = _Likelihood(stations, grid, is_held, paths[keys], prior, weights).likeliest()
    assert plain
    known = plain
    for _ in range(BIASES.rounds):
        known = _with_fields(plain, paths[keys], problem.held(located(known))[keys], weights)
    return known


def _table(
    detours: np.ndarray, early: np.ndarray, late: np.ndarray, bends: np.ndarray, turned: np.ndarray
) -> np.ndarray:
    return np.stack(np.broadcast_arrays(detours, early, late / early, bends, turned), axis=-1).astype(np.float32, "C")


def _growth(sources: Sources, points: np.ndarray) -> np.ndarray:
    """(point, source): in proportion to the usual detour."""
    return np.linalg.norm(points[:, None] - sources.poses[:, :2], axis=2) ** BIASES.exponent


@dataclass(frozen=True)
class _Likelihood:
    """Of the stations' parameters, with the keys' positions summed out."""

    stations: PathMap
    grid: np.ndarray
    is_held: np.ndarray
    """(source,): whether its place is known."""
    paths: Paths
    prior: Belief
    weights: np.ndarray

    def likeliest(self) -> BiasMap:
        start = self.start.reshape(1, -1)
        found = minimise(lambda v, _: _Scores(self, v[0]), start, _STEPS, BIASES.tolerance, None, _RETRIES)
        return self.map(found.values[0].reshape(self.start.shape), BIASES.heavy)

    @cached_property
    def start(self) -> np.ndarray:
        """(parameter, source)."""
        sources = self.stations.sources
        return np.vstack([sources.poses[:, _GEOMETRY].T, np.log([*sources.noise.T, sources.noise[:, 1]])])

    @cached_property
    def precision(self) -> np.ndarray:
        """Of the prior around the start. Stations differ less from each other than all may from it."""
        metre, count = self.stations.clocks.metre, len(self.is_held)
        place, is_aimed = np.where(self.is_held, 1e-6, BIASES.first_place), self.stations.sources.is_aimed
        height = np.where(is_aimed, 1e-6, BIASES.height_m[0] * metre), BIASES.height_m[1] * metre * ~is_aimed
        deviations: list[tuple[Any, Any]] = [
            (place, 0),
            (place, 0),
            height,
            (BIASES.offset_m * metre, 1),
            *[BIASES.log_noise] * 3,
        ]
        ones = np.ones(count)
        blocks = (np.diag(np.square(own * ones)) + np.outer(common * ones, common * ones) for own, common in deviations)
        return linalg.block_diag(*map(np.linalg.inv, blocks))

    @cached_property
    def are_free(self) -> list[bool]:
        """Each parameter, of any station."""
        aimed, timed = (bool(np.isfinite(values).any()) for values in (self.paths.directions, self.paths.lengths))
        return [*[not self.is_held.all()] * 2, timed, timed, aimed, timed, timed]

    @cached_property
    def _growths(self) -> np.ndarray:
        return _growth(self.stations.sources, nodes(self.grid, PATH_CELLS))

    def map(self, values: np.ndarray, wide: float = 1) -> BiasMap:
        """Without fields: a detour is only known to be likely."""
        poses, (turned, early, growth) = (
            self.stations.sources.poses.copy(),
            NOISE.finest + np.exp(values[-3:].clip(max=3)),
        )
        poses[:, _GEOMETRY] = values[:-3].T
        sources, late = (
            replace(self.stations.sources, poses=poses, noise=np.column_stack([turned, early])),
            wide * growth * self._growths,
        )
        table = _table(0 * late, early, early + late, 0 * late, turned)
        return BiasMap(replace(self.stations, sources=sources), self.grid, table, wide * growth)


class _Scores:
    """A step of Berndt, Hall, Hall and Hausman, whose Hessian is the outer product of the samples' scores."""

    def __init__(self, problem: _Likelihood, values: np.ndarray) -> None:
        self._problem, self._values = problem, values.reshape(problem.start.shape)
        self._summed = summed(problem.map(self._values), problem.paths, problem.prior)
        self._pull = problem.precision @ (values - problem.start.ravel())
        self.cost = np.array(
            [self._pull @ (values - problem.start.ravel()) / 2 - problem.weights @ self._summed.evidence]
        )

    @cached_property
    def step(self) -> np.ndarray:
        problem, at = self._problem, (self._problem.paths, self._summed.points, self._summed.blurs)
        logs, clocks = link_likelihoods(problem.map(self._values), *at)
        # A link depends on its own station alone, so one nudge of all stations gives each one's derivative.
        scores = np.zeros((len(logs), *self._values.shape))
        for row in np.flatnonzero(problem.are_free):
            nudged = problem.map(self._values + _NUDGE * (np.arange(len(self._values)) == row)[:, None])
            scores[:, row] = (self._summed.weights[:, None] @ (link_likelihoods(nudged, *at, clocks)[0] - logs))[:, 0]
        scores = scores.reshape(len(logs), -1) / _NUDGE
        gradient, weighted = problem.weights @ scores - self._pull, scores.T * problem.weights
        return linalg.solve(weighted @ scores + problem.precision, gradient, assume_a="pos", check_finite=False)[None]


def _with_fields(plain: BiasMap, paths: Paths, belief: Belief, weights: np.ndarray) -> BiasMap:
    sources, places, cells = plain.stations.sources, belief.positions, nodes(plain.grid, PATH_CELLS)
    view, first = sources.view(places[:, None]), Paths(paths.values[:, sources.stations, 0])
    clocks = link_likelihoods(plain, paths, places[:, None], belief.scatter)[1]
    among, across, doubts = (
        matern(places, places, BIASES.reach),
        matern(places, cells, BIASES.reach),
        belief.expected_error[:, None] ** 2 / 2,
    )

    def field(gaps: np.ndarray, sizes: np.ndarray, on_grid: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(2, node, source): its mean and its deviation, from those of the prior at the keys and on the grid."""
        found = np.array([0 * on_grid, on_grid])
        for s in np.flatnonzero(np.isfinite(gaps).any(axis=0)):
            rows = np.isfinite(gaps[:, s])
            size, own = sizes[rows, s], np.diag(noise[rows, s] / weights[rows])
            means, known = kriged(
                among[np.ix_(rows, rows)] * np.outer(size, size) + own, across[rows] * size[:, None], gaps[rows, s]
            )
            found[:, :, s] = on_grid[:, s] * [means, np.sqrt((1 - known).clip(0))]
        return found

    turned, early = sources.noise.T
    at_keys, on_grid = (plain.growth * _growth(sources, points) for points in (places, cells))
    late = first.lengths - view.length - clocks * plain.has_free_clock - at_keys / 2
    detours, unknown = field(late, at_keys, on_grid, np.square(early + BIASES.rough * at_keys) + doubts)
    detours, noise = (detours + on_grid / 2).clip(0), early + BIASES.rough * on_grid
    slopes, size = np.square(view.direction_x) + np.square(view.direction_y), BIASES.lasting * turned
    bent = wrap(first.directions - view.direction).clip(-3 * turned, 3 * turned)
    bends, unsure = field(bent, size + 0 * at_keys, size + 0 * on_grid, turned**2 + doubts * slopes)
    scales = np.hypot(noise, np.minimum(unknown, detours) / 2), np.hypot(noise, unknown)
    left = np.sqrt(turned**2 - size**2 + unsure**2)
    return replace(plain, table=_table((detours - unknown / 2).clip(0), *scales, bends, left))
