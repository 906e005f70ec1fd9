"""Bayes' rule for a sample's paths: each component of the prior is searched for the best position and clocks.

The search starts from the best point of a spiral, on which the blurred likelihood is scanned.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from semikhorn_dist.constants import SEARCH
from semikhorn_dist.solver.estimate import path_likelihood
from semikhorn_dist.solver.model.belief import Belief, widths_of
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.observations import Paths
from semikhorn_dist.solver.search import Prior, climbed, sharpening

_BATCH_MATCHES = 2**20
"""The most matches of paths and sources in a batch of components, which bounds the memory."""
_NEGLIGIBLE = 0.001
"""The likelihood ratio under which a match of a path and a source is dropped, once the search is near a peak."""


@dataclass(frozen=True)
class Fix:
    """The result of localising samples by their paths. Arrays are (sample, ...)."""

    belief: Belief
    """The posterior given the map. The map's own uncertainty is not in the covariances."""
    clocks: np.ndarray
    """The (sample, clock) clock offsets of the best fit, as lengths. NaN where no path determines one."""
    evidence: np.ndarray
    """The log-likelihood ratio of the paths against clutter, under the whole prior."""


def search_paths(known: PathMap, paths: Paths, prior: Belief) -> Fix:
    """Localise each sample independently by its ``paths``, which have been read against the map's clocks."""
    points, covariances = prior.points.copy(), prior.covariances.copy()
    evidence, clocks = np.full(prior.weights.shape, -np.inf), np.empty((*prior.weights.shape, known.clocks.count))
    samples, slots = np.nonzero(prior.weights)
    size, table = max(1, _BATCH_MATCHES // (len(known.sources) * paths.values.shape[2])), paths.table
    blurs = sharpening(SEARCH.blur, SEARCH.steps)
    for start in range(0, len(samples), size):
        at = samples[start : start + size], slots[start : start + size]
        own = Prior(prior.points[at], prior.covariances[at])
        factor = PathFactor(known, table, paths.values.shape[2], at[0], own)
        points[at], covariances[at], evidence[at] = climbed([factor], own, factor.start(), blurs)
        evidence[at] -= factor.cost
        clocks[at] = np.where(factor.are_told, factor.clocks_at(points[at]), np.nan)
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


class PathFactor:
    """The likelihood of the paths as a factor of the search, for a batch of prior components of these ``samples``.

    Each component has clocks of its own, which the Schur complement eliminates. They are updated with each point at
    which the factor is linearised.
    """

    def __init__(self, known: PathMap, table: np.ndarray, slots: int, samples: np.ndarray, prior: Prior) -> None:
        sources, stations = known.sources, np.arange(len(known.clocks.groups) + 1)
        self._prior, self._span, self._held = prior, known.span, known.clocks.held
        self._reaches = np.maximum(widths_of(prior.covariances), SEARCH.clock_reach * known.span)
        self._states = np.hstack([prior.centres, np.zeros((len(samples), known.clocks.count))])
        self._of_clocks = np.zeros((len(samples), known.clocks.count, 4))
        """The clocks' normal equations at ``_states``."""
        matches = np.empty((len(samples), len(sources) * slots), path_likelihood.MATCH)
        counts = np.empty(len(samples), np.int64)
        self._expected = path_likelihood.gate(
            table,
            (samples[:, None] * stations[-1] + stations) * slots,
            self._states,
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

    def start(self) -> np.ndarray:
        """Return the best point of a spiral.

        Along it, each clock makes up for the mean change of its paths' lengths.
        """
        prior, blurs = self._prior, np.ones(len(self._states))
        self.linearised(prior.centres, blurs, negligible=0.0)
        spiral = path_likelihood.spiral(SEARCH.points)
        moves, slopes = np.linalg.cholesky(prior.covariances) @ spiral, self._clock_slopes
        states = self._states[..., None] + np.hstack([moves, slopes[..., 2:] - slopes[..., :2] @ moves])
        values = path_likelihood.scan(*self.matched, states, *self._variances(path_likelihood.SPIRAL_BLUR * blurs))
        return states[np.arange(len(states)), :2, (values - np.square(spiral).sum(axis=0) / 2).argmax(axis=1)]

    def linearised(self, points: np.ndarray, blurs: np.ndarray, negligible: float = _NEGLIGIBLE) -> np.ndarray:
        self._states = np.hstack([points, self.clocks_at(points)])
        sums, self._of_clocks = path_likelihood.linearise(
            *self.matched, self._states, *self._variances(blurs), negligible
        )
        self._of_clocks[:, self._held] = 0
        sums[:, :5] -= (self._clock_slopes[..., [0, 0, 1, 2, 2]] * self._of_clocks[..., [1, 2, 2, 1, 2]]).sum(axis=1)
        return sums

    def clocks_at(self, points: np.ndarray) -> np.ndarray:
        """Return the best (component, clock) offsets at these points, extrapolated from the last linearisation."""
        moves, slopes = points - self._states[:, :2], self._clock_slopes
        return self._states[:, 2:] + slopes[..., 2] - slopes[..., 0] * moves[:, :1] - slopes[..., 1] * moves[:, 1:]

    @property
    def are_told(self) -> np.ndarray:
        """The (component, clock) mask of the clocks that are held, or that some path determines."""
        return (self._of_clocks[..., 0] > 0) | self._held

    @property
    def cost(self) -> np.ndarray:
        """The penalty on the evidence, in nats: the expected number of paths, and the free clocks' Occam factor."""
        return self._expected + np.log1p(self._of_clocks[..., 0] * self._span**2 / (2 * np.pi)).sum(axis=1) / 2

    @property
    def _clock_slopes(self) -> np.ndarray:
        """The (component, clock, 3) slopes. A clock's best step is the last, less the first two times the move."""
        return self._of_clocks[..., 1:] / (self._of_clocks[..., :1] + 1e-30)

    def _variances(self, blurs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the blur as a covariance of the position and a variance of length. ``blurs`` are in prior widths."""
        return np.square(blurs)[:, None, None] * self._prior.covariances, np.square(blurs * self._reaches)
