"""Bayes' rule for what stations report of the first arrival, on the bias map.

The equations are those of any path, but a station's delay, shift and noise depend on the place. Such a likelihood is
wide and skewed, so its middle and its spread are summed on a spiral that closes in on it, and not read off its peak.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy.special import logsumexp

from semikhorn_dist.numerics.kernels import inlined, kernel
from semikhorn_dist.solver.estimate.path_likelihood import direction_variance, spiral
from semikhorn_dist.solver.model.belief import Belief, determinants, isotropic, widths_of
from semikhorn_dist.solver.model.maps import BEND, DETOUR, DIRECTION_NOISE, LATENESS, LENGTH_NOISE, PATH_CELLS, BiasMap
from semikhorn_dist.solver.model.noise import Residual, residual
from semikhorn_dist.solver.model.observations import Path, Paths, path_at
from semikhorn_dist.solver.model.sources import Source, observe, source_at
from semikhorn_dist.solver.options import BIASES, PRIORS

_BATCH_LINKS = 2**15
_REACH = 3.0
"""Deviations of the estimate so far, which the spiral covers."""
_MOST_LEVELS = 8
"""Each makes the estimate up to three times as sharp."""
_CLOCK_ROUNDS = 4
_ROUND = 4 / np.pi
"""The mean square of a round Gaussian error, over its mean squared."""


@dataclass(frozen=True)
class Summed:
    """Arrays are (sample, ...)."""

    points: np.ndarray
    """(sample, point, 2): the last spiral."""
    weights: np.ndarray
    blurs: np.ndarray
    """The covariance of the ground that each point stands for."""
    evidence: np.ndarray

    @property
    def belief(self) -> Belief:
        """Around the geometric median, and as wide as its expected error: a light, far mode moves neither much."""
        spread = Belief(self.points, self.weights, np.broadcast_to(self.blurs[:, None] / 2, (*self.points.shape, 2)))
        return Belief(spread.positions[:, None], np.ones((len(spread), 1)), _ROUND * spread.scatter[:, None])


def search_biases(known: BiasMap, paths: Paths, prior: Belief) -> Belief:
    """``paths`` are the first arrivals, as the map's clocks read them. Each sample is on its own."""
    size = max(1, _BATCH_LINKS // len(known.stations.sources))
    batches = (slice(start, start + size) for start in range(0, len(paths), size))
    found = [summed(known, paths[rows], prior[rows]).belief for rows in batches]
    return Belief(*(np.concatenate([vars(b)[name] for b in found]) for name in ("points", "weights", "covariances")))


def summed(known: BiasMap, paths: Paths, prior: Belief) -> Summed:
    """The prior counts as Student's t around its position. For all but anchors, the search begins site-wide."""
    unit, active = spiral(BIASES.points).T, np.arange(len(paths))
    unit *= _REACH / np.linalg.norm(unit[-1])
    cell, widths = np.pi * _REACH**2 / len(unit), BIASES.chart_margin * prior.expected_error
    side, is_free, shape = known.grid[2] * PATH_CELLS, widths > PRIORS.survey, (len(paths), len(unit))
    middle, site = known.grid[:2] + side / 2, side / np.sqrt(2) / _REACH
    means, covariances = np.where(is_free[:, None], middle, prior.positions), isotropic(np.where(is_free, site, widths))
    found = Summed(np.empty((*shape, 2)), np.empty(shape), np.empty_like(covariances), np.empty(len(paths)))
    for _ in range(_MOST_LEVELS):
        points = means[active, None] + unit @ np.linalg.cholesky(covariances[active]).swapaxes(1, 2)
        blurs, sizes = covariances[active] * cell / 6, np.sqrt(determinants(covariances[active]))
        variances = np.square(widths[active]) + widths_of(blurs) ** 2
        priors = _student(points - prior.positions[active, None], variances[:, None])
        priors += BIASES.anywhere * _student(points - middle, np.full(1, site**2))
        logs = link_likelihoods(known, paths[active], points, blurs)[0].sum(axis=2) + np.log(priors)
        totals = logsumexp(logs, axis=1)
        level = Summed(points, np.exp(logs - totals[:, None]), blurs, totals + np.log(sizes))
        for name, values in vars(level).items():
            vars(found)[name][active] = values
        belief = level.belief
        moves = np.square(belief.points[:, 0] - means[active]).sum(axis=1) > 2 * np.trace(covariances[active], 0, 1, 2)
        means[active], covariances[active] = belief.points[:, 0], 1.5 * belief.covariances[:, 0] + blurs / 2
        if not len(active := active[moves | (2 * np.sqrt(determinants(covariances[active])) < sizes)]):
            break
    return found


def _student(offsets: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """In the plane, with two degrees of freedom."""
    return variances / np.square(variances + np.square(offsets).sum(axis=-1) / 2)


def link_likelihoods(
    known: BiasMap, paths: Paths, points: np.ndarray, blurs: np.ndarray, clocks: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(sample, point, source) logarithms, and the (sample, point) clocks: those given, or else the likeliest."""
    sources, rounds = known.stations.sources, _CLOCK_ROUNDS * (clocks is None)
    clocks, table = (
        np.zeros(points.shape[:2]) if clocks is None else clocks,
        Paths(paths.values[:, sources.stations]).table,
    )
    points, blurs = np.ascontiguousarray(points), np.ascontiguousarray(blurs)
    found = _densities(
        table, sources.table, known.has_free_clock, known.table, known.nodes_at(points), points, blurs, clocks, rounds
    )
    return np.log(found), clocks


@inlined
def _residual(
    own: Source[float], here: np.ndarray, path: Path, x: float, y: float, clock: float, blur: tuple[float, float, float]
) -> Residual:
    source = Source(
        own.x,
        own.y,
        own.height,
        own.cos,
        own.sin,
        own.spacing,
        own.shift + here[BEND],
        own.delay + here[DETOUR],
        here[DIRECTION_NOISE],
        here[LENGTH_NOISE],
        here[LATENESS],
        own.upright,
    )
    view, (xx, xy, yy) = observe(source, x, y, path.device_height), blur
    along = xx * view.length_x**2 + 2 * xy * view.length_x * view.length_y + yy * view.length_y**2
    return residual(source, path, view, clock, direction_variance(view, xx, xy, yy), along)


@kernel(parallel=True, error_model="numpy")
def _densities(
    paths: np.ndarray,
    sources: np.ndarray,
    is_free: np.ndarray,
    table: np.ndarray,
    nodes: np.ndarray,
    points: np.ndarray,
    blurs: np.ndarray,
    clocks: np.ndarray,
    rounds: int,
) -> np.ndarray:
    """A clock that is free takes ``rounds`` of reweighting, and its links share the cost of Laplace's approximation."""
    found = np.ones((len(points), points.shape[1], len(sources)), np.float32)
    for n in numba.prange(len(points)):
        blur, precisions = (blurs[n, 0, 0], blurs[n, 0, 1], blurs[n, 1, 1]), np.zeros(len(sources))
        for k in range(points.shape[1]):
            for turn in range(rounds + 1):
                pull = total = 0.0
                for s in range(len(sources)):
                    path = path_at(paths, n * len(sources) + s)
                    if path.share > 0:
                        clock, here = clocks[n, k] * is_free[s], table[nodes[n, k], s]
                        seen = _residual(
                            source_at(sources, s), here, path, points[n, k, 0], points[n, k, 1], clock, blur
                        )
                        # The first round starts from the plain mean.
                        weight = seen.length_precision if turn or not rounds else 1.0 * (seen.length_precision > 0)
                        weight *= is_free[s]
                        found[n, k, s], precisions[s] = max(seen.density, 1e-30), weight
                        pull, total = pull + weight * seen.length, total + weight
                if not total:
                    break
                if turn < rounds:
                    clocks[n, k] += pull / total
                else:
                    for s in range(len(sources)):
                        found[n, k, s] *= total ** (-precisions[s] / total / 2)
    return found
