"""Bayes' rule for a sample's paths: each component of the prior is searched for the best position and clocks.

A spiral is scanned on the blurred likelihood, and Gauss-Newton climbs from its best point as the blur shrinks, which
is graduated non-convexity. Laplace's approximation then gives the component's covariance and its evidence.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp

from semikhorn_dist.constants import SEARCH
from semikhorn_dist.numerics.least_squares import minimise
from semikhorn_dist.solver.estimate import path_likelihood
from semikhorn_dist.solver.estimate.laplace import Gaussians, PositionEquations
from semikhorn_dist.solver.model.belief import Belief, widths_of
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.observations import Paths

_BATCH_MATCHES = 2**21
"""Bounds the memory of a batch of components."""


@dataclass(frozen=True)
class Fix:
    """Arrays are (sample, ...)."""

    belief: Belief
    """Given the map: its own uncertainty is not in the covariances."""
    clocks: np.ndarray
    """(sample, clock): of the best fit, as lengths. NaN where no path tells one."""
    evidence: np.ndarray
    """The log-likelihood ratio of the paths against clutter, under the whole prior."""


def search_paths(known: PathMap, paths: Paths, prior: Belief) -> Fix:
    """``paths`` are as the map's clocks read them. Each sample is on its own."""
    points, covariances = prior.points.copy(), prior.covariances.copy()
    evidence, clocks = np.full(prior.weights.shape, -np.inf), np.empty((*prior.weights.shape, known.clocks.count))
    samples, slots = np.nonzero(prior.weights)
    size, table = max(1, _BATCH_MATCHES // (len(known.sources) * paths.values.shape[2])), paths.table
    for start in range(0, len(samples), size):
        at = samples[start : start + size], slots[start : start + size]
        search = ComponentSearch(
            known, table, paths.values.shape[2], at[0], Gaussians(prior.points[at], prior.covariances[at])
        )
        points[at], covariances[at], evidence[at], clocks[at] = search.run()
    # If all its paths are clutter, a sample stays as it was.
    null = known.null * paths.found.sum(axis=(1, 2))[:, None].clip(1) - SEARCH.null_penalty
    found = prior.log_weights + evidence
    belief = Belief.strongest(
        np.hstack([points, prior.points]),
        np.hstack([found, prior.log_weights + null]),
        np.hstack([covariances, prior.covariances]),
    )
    total = logsumexp(found, axis=1) - np.log(prior.weights.sum(axis=1))
    return Fix(belief, clocks[np.arange(len(found)), found.argmax(axis=1)], total)


@dataclass(frozen=True)
class _Equations:
    """Of a position and its clocks. The Schur complement eliminates the clocks."""

    prior: Gaussians
    states: np.ndarray
    log_likelihood: np.ndarray
    of_position: np.ndarray
    of_clocks: np.ndarray

    @cached_property
    def clock_slopes(self) -> np.ndarray:
        """(component, clock, 3): each clock's best step is its last entry, less the first two times the position's."""
        return self.of_clocks[..., 1:] / (self.of_clocks[..., :1] + 1e-30)

    @cached_property
    def position(self) -> PositionEquations:
        taken = self.clock_slopes[..., [0, 0, 1, 2, 2]] * self.of_clocks[..., [1, 2, 2, 1, 2]]
        return PositionEquations(self.prior, self.states[:, :2], self.log_likelihood, self.of_position - taken.sum(1))

    @property
    def cost(self) -> np.ndarray:
        return self.prior.cost(self.states[:, :2]) - self.log_likelihood

    @property
    def step(self) -> np.ndarray:
        moves, slopes = self.position.step, self.clock_slopes
        return np.hstack([moves, slopes[..., 2] - slopes[..., 0] * moves[:, :1] - slopes[..., 1] * moves[:, 1:]])


class ComponentSearch:
    """Of a batch of components, each of one of ``samples``."""

    def __init__(self, known: PathMap, table: np.ndarray, slots: int, samples: np.ndarray, prior: Gaussians) -> None:
        sources, stations = known.sources, np.arange(len(known.clocks.groups) + 1)
        self._prior, self._span, self._held = prior, known.span, known.clocks.held
        self._reaches = np.maximum(widths_of(prior.covariances), SEARCH.clock_reach * known.span)
        self._start = np.hstack([prior.centres, np.zeros((len(samples), known.clocks.count))])
        matches = np.empty((len(samples), len(sources) * slots), path_likelihood.MATCH)
        counts = np.empty(len(samples), np.int64)
        self._expected = path_likelihood.gate(
            table,
            (samples[:, None] * stations[-1] + stations) * slots,
            self._start,
            prior.covariances,
            self._reaches,
            sources.table,
            np.searchsorted(sources.stations, stations),
            known.clocks.groups,
            self._held,
            known.detection,
            known.nodes_at(prior.centres),
            known.clutter,
            known.span,
            SEARCH.gates,
            matches,
            counts,
        )
        self.matched = table, sources.table, matches, counts, SEARCH.behind_the_wall

    def run(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The position, its covariance, the log evidence and the clocks."""
        states, rows = self._scanned(), np.arange(len(self._start))
        for blur in (*SEARCH.blur ** np.arange(1, SEARCH.blur_levels + 1), 0.0):
            here = self.linearise(blur, states, rows, SEARCH.negligible)
            states = minimise(partial(self.linearise, blur), states, 1, 0, here).values
        last = self.linearise(0, states, rows)
        precisions = last.of_clocks[..., 0]
        # A clock may be anywhere within the span.
        clock_cost = np.log1p(precisions * self._span**2 / (2 * np.pi)).sum(axis=1) / 2
        position = last.position
        clocks = np.where((precisions > 0) | self._held, (states + last.step)[:, 2:], np.nan)
        return position.means, position.covariances, position.evidence - clock_cost - self._expected, clocks

    def linearise(self, blur: float, states: np.ndarray, which: np.ndarray, negligible: float = 0.0) -> _Equations:
        """``blur`` is a share of each component's own width."""
        prior = self._prior if len(which) == len(self._start) else self._prior[which]
        blurs = blur**2 * prior.covariances, np.square(blur * self._reaches[which])
        value, of_position, of_clocks = path_likelihood.linearise(*self.matched, which, states, *blurs, negligible)
        of_clocks[:, self._held] = 0
        return _Equations(prior, states, value, of_position, of_clocks)

    def _scanned(self) -> np.ndarray:
        """The best state on a spiral, along which each clock makes up for the mean change of its paths' lengths."""
        rows, prior = np.arange(len(self._start)), self._prior
        slopes = self.linearise(1, self._start, rows).clock_slopes
        spiral = path_likelihood.spiral(SEARCH.points)
        moves = np.linalg.cholesky(prior.covariances) @ spiral
        states = self._start[..., None] + np.hstack([moves, slopes[..., 2:] - slopes[..., :2] @ moves])
        blurs = SEARCH.blur**2 * prior.covariances, np.square(SEARCH.blur * self._reaches)
        values = path_likelihood.scan(*self.matched, states, *blurs) - np.square(spiral).sum(axis=0) / 2
        return states[rows, :, values.argmax(axis=1)]
