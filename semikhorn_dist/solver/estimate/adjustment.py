"""Bundle adjustment: the sources, and the key samples' positions and clocks, refined together.

Moving sources and samples in turn would take hundreds of rounds to undo a bend of the whole chart. Here the Schur
complement eliminates each key's own unknowns, and one Gauss-Newton step solves for all sources at once. Between
steps, the noise of each source and that of the survey are estimated anew.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from semikhorn_dist.constants import MAPPING, NOISE, PRIORS
from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.numerics.least_squares import Stop, minimise
from semikhorn_dist.solver.model import priors
from semikhorn_dist.solver.model.belief import inverted
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.noise import residual
from semikhorn_dist.solver.model.observations import DIRECTION_VARIANCE, SHARE, Hardware, path_at
from semikhorn_dist.solver.model.priors import HELD
from semikhorn_dist.solver.model.sources import HEIGHT, POSE, Sources, observe, pose_gradients, source_at

_RETRIES = 4
"""How often a step that overshoots is shortened. Without that, each round of one step would try the same again."""


@dataclass(frozen=True)
class KeyPriors:
    """The priors on the positions of the key samples. Arrays are (key, ...)."""

    centres: np.ndarray
    deviations: np.ndarray
    """The prior deviation of each key that is no anchor, from the chart that it started on."""
    is_anchor: np.ndarray
    survey_error: float
    """The prior deviation of the anchors."""

    def reestimated(self, positions: np.ndarray) -> "KeyPriors":
        """Estimate the survey's error anew, from how far the median anchor has moved from where it was surveyed."""
        squares = np.square(self.centres - positions)[self.is_anchor].sum(axis=1)
        error = np.sqrt(np.median(squares) / (2 * np.log(2))) if len(squares) else 0.0
        return replace(self, survey_error=max(float(error), self.survey_error / 2, NOISE.finest))


class Bundle:
    """The least-squares problem. Its unknowns are the sources' free variables, the positions, and the clocks."""

    def __init__(self, known: PathMap, keys: Keys, expected: KeyPriors, hardware: Hardware) -> None:
        self.known, self.keys, self.expected = known, keys, expected
        sources, groups = known.sources, known.clocks.groups
        self.numbers = priors.unknowns(sources)
        self.size = int(self.numbers.max()) + 1
        self.priors = priors.hardware_priors(sources, hardware, known.clocks.equal_cables)
        self.priors += priors.pose_priors(sources, hardware.poses, bool(expected.is_anchor.any()))
        self.deviations = np.where(expected.is_anchor, expected.survey_error, expected.deviations)
        self.limits = np.where(expected.is_anchor, PRIORS.limit * self.deviations, np.inf)

        self.key, station, slot = np.nonzero(keys.owners != CLUTTER)
        self.paths, self.owner = keys.paths.values[self.key, station, slot], keys.owners[self.key, station, slot]
        self.odds = keys.odds[self.key, station, slot]
        excess, own = sources.noise[self.owner] ** 2, self.paths[:, DIRECTION_VARIANCE:SHARE]
        shares = (excess / (excess + own))[np.isfinite(self.paths[:, :DIRECTION_VARIANCE])]
        self.unmodelled = float(shares.mean()) if len(shares) else 1.0
        """The share of a path's variance that the station's own noise does not account for, on average."""
        self.weights = np.where(expected.is_anchor, 1, MAPPING.key_weight**self.unmodelled)
        """Each key's weight. Nearby keys share their unmodelled errors, so a key counts for less than an anchor."""
        self.clock = self.key * known.clocks.count + groups[station]
        self.start = np.concatenate([np.zeros(self.size), keys.positions.ravel(), np.nan_to_num(keys.clocks).ravel()])[
            None
        ]
        self._last: tuple[np.ndarray, BundleEquations] | None = None

    def unpacked(self, values: np.ndarray) -> tuple[Sources, np.ndarray, np.ndarray]:
        """Split the vector of unknowns into the sources, the (key, 2) positions and the flat clocks."""
        moves, positions, clocks = np.split(values, [self.size, self.size + 2 * len(self.keys)])
        poses = self.known.sources.poses + np.append(moves, 0)[self.numbers]
        return replace(self.known.sources, poses=poses), positions.reshape(-1, 2), clocks

    def linearise(self, values: np.ndarray, _: np.ndarray | None = None) -> "BundleEquations":
        """Return the equations at these values, as a batch of one problem. The last result is cached."""
        if self._last is None or not np.array_equal(self._last[0], values):
            self._last = values.copy(), BundleEquations(self, *self.unpacked(values[0]))
        return self._last[1]


class BundleEquations:
    """The bundle's normal equations at one point. Only the cost is computed at once, and the rest on demand.

    In the arrays of paths, an axis of 2 is the direction and the length.
    """

    def __init__(self, bundle: Bundle, sources: Sources, positions: np.ndarray, clocks: np.ndarray) -> None:
        self.bundle, self.sources = bundle, sources
        densities, self.errors, self.precisions, self.slopes = linearised_paths(
            bundle.paths, sources.table, bundle.owner, positions[bundle.key], clocks[bundle.clock]
        )
        ratios = bundle.odds * densities
        self.chances = ratios / (1 + ratios)
        """The (path,) probability that each path comes from its owner."""
        self.weights = self.chances[:, None] * self.precisions * bundle.weights[bundle.key, None]
        self._gaps = bundle.expected.centres - positions
        costs, holds = priors.geman_mcclure(np.square(self._gaps).sum(axis=1), bundle.deviations, bundle.limits)
        self._holds = bundle.weights * holds / bundle.deviations**2
        prior_cost, *self._priors = priors.linearised(bundle.priors, sources.poses, bundle.numbers)
        self.cost = np.array([prior_cost + bundle.weights @ costs - bundle.weights[bundle.key] @ np.log1p(ratios)])

    @property
    def gradient(self) -> np.ndarray:
        """The (unknown,) negative gradient of the cost, before anything is eliminated."""
        bundle, (gaps, jacobian) = self.bundle, self._priors
        pulls = np.einsum("pr,prf->pf", self.weights * self.errors, self.slopes)
        of_sources = np.bincount(bundle.numbers[bundle.owner].ravel() + 1, pulls.ravel(), bundle.size + 1)[1:]
        of_positions = self._holds[:, None] * self._gaps
        np.subtract.at(of_positions, bundle.key, pulls[:, :2])
        of_clocks = self._clock_means(self.errors[:, 1]) * np.nan_to_num(self._clock_precisions, posinf=0)
        return np.concatenate([of_sources + jacobian.T @ gaps, of_positions.ravel(), of_clocks])

    @cached_property
    def _clock_precisions(self) -> np.ndarray:
        """The precision of each clock of each key, flat. Infinite for a clock that is held."""
        bundle = self.bundle
        sums = np.bincount(bundle.clock, self.weights[:, 1], bundle.keys.clocks.size) + 1e-9
        return np.where(np.tile(bundle.known.clocks.held, len(bundle.keys)), np.inf, sums)

    def _clock_means(self, lengths: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the (path,) errors of length on each clock, which is what that clock absorbs."""
        size = self.bundle.keys.clocks.size
        return np.bincount(self.bundle.clock, self.weights[:, 1] * lengths, size) / self._clock_precisions

    def _without_clocks(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack([values[:, 0], values[:, 1] - self._clock_means(values[:, 1])[self.bundle.clock]])

    @cached_property
    def _reduced(self) -> "_Reduced":
        bundle = self.bundle
        by_position = np.stack([self._without_clocks(-self.slopes[..., axis]) for axis in range(2)], axis=-1)
        normal, gradient, own, own_gradient, coupling = _accumulate(
            bundle.key,
            bundle.numbers[bundle.owner],
            self.weights,
            self.slopes,
            by_position,
            self._without_clocks(self.errors),
            len(bundle.keys),
            bundle.size,
        )
        own += self._holds[:, None, None] * np.eye(2)
        own_gradient += self._holds[:, None] * self._gaps
        whiten = np.linalg.cholesky(inverted(own)).swapaxes(1, 2)
        coupling, own_gradient = (
            (whiten @ coupling).reshape(-1, bundle.size),
            (whiten @ own_gradient[..., None]).ravel(),
        )
        gaps, jacobian = self._priors
        normal += (jacobian.T @ jacobian).toarray() + np.diag(MAPPING.damping + 1e-9 * normal.diagonal())
        normal -= coupling.T @ coupling + self._taken_by_clocks()
        gradient += jacobian.T @ gaps - coupling.T @ own_gradient
        factor = linalg.cholesky(normal, lower=True, overwrite_a=True, check_finite=False)
        return _Reduced(factor, gradient, whiten, coupling, own_gradient, by_position)

    def _taken_by_clocks(self) -> np.ndarray:
        """The clocks' part of the Schur complement."""
        bundle = self.bundle
        columns = bundle.numbers[bundle.owner]
        terms = self.slopes[:, 1] * (self.weights[:, 1] / np.sqrt(self._clock_precisions[bundle.clock]))[:, None]
        path, field = np.nonzero((columns != HELD) & (terms != 0))
        rows = csr_array(
            (terms[path, field], (bundle.clock[path], columns[path, field])), (bundle.keys.clocks.size, bundle.size)
        )
        if bundle.known.clocks.count > 2:
            return (rows.T @ rows).toarray()
        dense = rows.toarray()
        return dense.T @ dense

    @cached_property
    def step(self) -> np.ndarray:
        bundle, reduced = self.bundle, self._reduced
        moves = linalg.cho_solve((reduced.factor, True), reduced.gradient, check_finite=False)
        shifts = (reduced.own_gradient - reduced.coupling @ moves).reshape(-1, 1, 2) @ reduced.whiten
        along = self.slopes[:, 1]
        left = self.errors[:, 1] - np.einsum("pf,pf->p", along, np.append(moves, 0)[bundle.numbers[bundle.owner]])
        left += np.einsum("pa,pa->p", along[:, :2], shifts[bundle.key, 0])
        return np.concatenate([moves, shifts.ravel(), self._clock_means(left)])[None]

    @property
    def leverages(self) -> np.ndarray:
        """The (path, 2) share of each error that its key's own unknowns absorb."""
        reduced, bundle = self._reduced, self.bundle
        whiten, slopes = reduced.whiten[bundle.key, None], reduced.by_position[:, :, None]
        absorbed = np.square(whiten[..., 0] * slopes[..., 0] + whiten[..., 1] * slopes[..., 1]).sum(axis=2)
        absorbed[:, 1] += 1 / self._clock_precisions[bundle.clock]
        return (self.weights * absorbed).clip(max=1)

    @property
    def uncertainty(self) -> np.ndarray:
        """The (key, 2, 2) covariance of each position that comes from the uncertainty of the sources."""
        reduced = self._reduced
        influence = reduced.whiten.swapaxes(1, 2) @ reduced.coupling.reshape(len(reduced.whiten), 2, -1)
        spread = linalg.solve_triangular(reduced.factor, influence.reshape(-1, self.bundle.size).T, lower=True).T
        return (rows := spread.reshape(len(influence), 2, -1)) @ rows.swapaxes(1, 2)


@dataclass(frozen=True)
class _Reduced:
    """The normal equations of the sources alone, and what back-substitution needs to get the keys' steps."""

    factor: np.ndarray
    gradient: np.ndarray
    whiten: np.ndarray
    """The (key, 2, 2) matrices W, where WᵀW is the position's covariance given the sources."""
    coupling: np.ndarray
    own_gradient: np.ndarray
    """The gradient by the keys' positions. Like ``coupling``, it is whitened and has two rows for each key."""
    by_position: np.ndarray
    """The (path, 2, 2) gradients by the position, less what the clock absorbs."""


@dataclass(frozen=True)
class Adjusted:
    known: PathMap
    keys: Keys
    survey_error: float
    equations: BundleEquations
    """The equations at the start of the last round."""
    stop: Stop
    steps: int

    @property
    def unmodelled(self) -> float:
        return self.equations.bundle.unmodelled

    @property
    def explained(self) -> float:
        """The share of the keys' paths that sources account for."""
        return float((self.keys.chances.sum() + 1) / (self.keys.paths.found.sum() + 1))

    def summary(self) -> dict[str, Any]:
        return {"converged": self.stop is Stop.CONVERGED, "stop": self.stop.name.lower(), "iterations": self.steps}


def adjust(known: PathMap, keys: Keys, expected: KeyPriors, hardware: Hardware, steps: int, rounds: int) -> Adjusted:
    """Run the bundle adjustment. Each round takes at most ``steps`` steps, and then estimates the noise anew."""
    for _ in range(rounds):
        bundle = Bundle(known, keys, expected, hardware)
        first, tolerance = bundle.linearise(bundle.start), MAPPING.tolerance * bundle.weights[bundle.key].sum()
        found = minimise(bundle.linearise, bundle.start, steps, tolerance + 1e-9, first, _RETRIES)
        sources, positions, clocks = bundle.unpacked(found.values[0])
        noise = _noise(bundle.linearise(found.values), first.leverages)
        noise = np.fmin(noise, NOISE.widest * _resolutions(known, hardware)[sources.stations])
        sources = replace(sources.with_field(HEIGHT, np.abs(sources.poses[:, HEIGHT])), noise=noise)
        clocks = np.where(np.isnan(keys.clocks), np.nan, clocks.reshape(keys.clocks.shape))
        known, keys = replace(known, sources=sources), replace(keys, positions=positions, clocks=clocks)
        expected = expected.reestimated(positions)
    return Adjusted(known, keys, expected.survey_error, first, Stop(found.stops[0]), found.steps)


def _resolutions(known: PathMap, hardware: Hardware) -> np.ndarray:
    """Return the (station, 2) resolutions in direction and in length. NaN for what a station does not measure."""
    return np.column_stack([hardware.beams, hardware.cells_m * known.clocks.metre])


def _noise(equations: BundleEquations, leverages: np.ndarray) -> np.ndarray:
    """Each source's noise beyond its paths' own variances, by a step of restricted maximum likelihood."""
    owner, noise = equations.bundle.owner, equations.sources.noise
    own = equations.bundle.paths[:, DIRECTION_VARIANCE:SHARE]
    # A path informs on its source's noise in proportion to that noise's share of its variance.
    telling = equations.chances[:, None] * (equations.precisions > 0) * noise[owner] ** 2 / (noise[owner] ** 2 + own)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(owner, column, len(noise)) for column in values.T])

    found = summed(telling * equations.precisions * equations.errors**2)
    factor = (found + 1) / (summed(telling * (1 - leverages) ** NOISE.overfit) + 1)
    # A source that seems to add nothing to the known errors has only been lucky in the paths that it took.
    usual = summed(np.sqrt(telling * own)) / (summed(np.sqrt(telling)) + 1)
    return np.maximum(noise * factor.clip(0.5, 2), NOISE.finest + NOISE.least_share * usual)


@kernel(error_model="numpy")
def linearised_paths(
    paths: np.ndarray, sources: np.ndarray, owners: np.ndarray, positions: np.ndarray, clocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each path's density, its errors, their precisions, and their gradients by the pose."""
    count = len(paths)
    densities, errors, precisions = np.empty(count), np.empty((count, 2)), np.empty((count, 2))
    slopes = np.empty((count, 2, len(POSE)))
    for p in range(count):
        source, path = source_at(sources, owners[p]), path_at(paths, p)
        view = observe(source, positions[p, 0], positions[p, 1], path.device_height)
        found = residual(source, path, view, clocks[p], 0.0, 0.0)
        densities[p], errors[p, 0], errors[p, 1] = found.density, found.direction, found.length
        precisions[p, 0], precisions[p, 1] = found.direction_precision, found.length_precision
        of_direction, of_length = pose_gradients(source, view, path.device_height)
        for field in range(len(POSE)):
            slopes[p, 0, field], slopes[p, 1, field] = of_direction[field], of_length[field]
    return densities, errors, precisions, slopes


@kernel(error_model="numpy")
def _accumulate(
    keys: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    by_pose: np.ndarray,
    by_position: np.ndarray,
    errors: np.ndarray,
    count: int,
    size: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sum JᵀWJ and JᵀWe of the sources, the same of each position, and the (key, 2, unknown) block between them."""
    normal, gradient = np.zeros((size, size)), np.zeros(size)
    own, own_gradient, coupling = np.zeros((count, 2, 2)), np.zeros((count, 2)), np.zeros((count, 2, size))
    for p, key in enumerate(keys):
        for row in range(2):
            for a in range(2):
                weighted = weights[p, row] * by_position[p, row, a]
                own_gradient[key, a] += weighted * errors[p, row]
                for b in range(2):
                    own[key, a, b] += weighted * by_position[p, row, b]
            for a in range(len(POSE)):
                weighted, column = weights[p, row] * by_pose[p, row, a], columns[p, a]
                if column == HELD or weighted == 0:
                    continue
                gradient[column] += weighted * errors[p, row]
                for b in range(2):
                    coupling[key, b, column] += weighted * by_position[p, row, b]
                for b in range(len(POSE)):
                    if columns[p, b] != HELD:
                        normal[column, columns[p, b]] += weighted * by_pose[p, row, b]
    return normal, gradient, own, own_gradient, coupling
