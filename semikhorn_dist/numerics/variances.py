"""How much each row of a term counts, and how its noise is learned from its errors.

Errors follow Student's t. The logarithm of a row's scale is the sum of a common part, a part proportional to the term's
``growth``, a part for the row's group, and a part for positive ("late") errors. All are learned by restricted maximum
likelihood, in which a row counts only as far as the unknowns have not absorbed its error. n rows whose errors correlate
by ρ are worth n / (1 + ρ (n - 1)) independent ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln

from semikhorn_dist.evidence.terms import Term

SCALE, GROWTH, LATENESS, TAILS, IN_A_SPELL, AT_A_PLACE, GROUPS = range(7)
"""Indices into a vector of learned noise parameters. The first four are logarithms or slopes of logarithms, the next
two are correlations, and each group's own part of the log scale follows."""
_PRIORS = {GROWTH: (0.0, 0.3), LATENESS: (0.5, 1.0), TAILS: (0.0, 0.5)}
"""The prior mean and deviation of each parameter. Lengths are taken to be late until their errors say otherwise."""
_LATE_GROWTH = 1.5
"""The power of the distance with which detours grow: a longer way meets more walls, and is heard less clearly."""
_TAILS = -1.4, 1.0
"""The limits of ``TAILS``, under which four degrees of freedom may become 16 or 1.5."""
_WILD = 10.0
"""The error, in scales, beyond which a reading is an outlier that no position explains, and loses its weight."""
_GROUP_WITNESSES = 10.0
"""The most rows that a group's errors are worth. Otherwise the best station would be trusted ever more."""
_UNSEEN = 2.0
"""The factor on the correlation observed at a place, since the positions absorb about half of a lasting error."""
_LEAST_AT_A_PLACE = 0.03
"""The least correlation of errors at one place, so that a thousand readings from there are worth about thirty."""


def first_noise(term: Term) -> np.ndarray:
    """Return a term's initial noise parameters. For measurements, the scale starts at least as wide as the errors."""
    seen = 0 if term.spells is None else 2 * np.median(np.abs(term.errors).T / term.sizes)
    learned = np.zeros(GROUPS)
    learned[SCALE] = np.log(max(term.noise.first, seen, term.noise.scale) / term.noise.scale)
    learned[LATENESS] = 1
    return learned


def scales_of(term: Term, learned: np.ndarray) -> np.ndarray:
    """Return the (row,) scales of a term's errors under the ``learned`` noise."""
    logs = learned[SCALE] + learned[GROWTH] * term.growth + np.log1p(_lateness(term, learned) * (term.errors[:, 0] > 0))
    if term.groups is not None:
        logs = logs + np.append(learned[GROUPS:], 0)[term.groups.clip(max=len(learned) - GROUPS)]
    return term.noise.scale * term.sizes * np.exp(logs)


def _lateness(term: Term, learned: np.ndarray) -> np.ndarray:
    """Return the fraction by which the scale of a positive error exceeds that of a negative one."""
    return term.noise.is_skewed * np.exp(learned[LATENESS] + _LATE_GROWTH * term.growth)


@dataclass(frozen=True)
class Weighed:
    """A term with the weights that its learned noise gives to its rows. Arrays are (row,)."""

    term: Term
    learned: np.ndarray
    scales: np.ndarray
    holds: np.ndarray
    """The robust weights of Student's t, as in iteratively reweighted least squares."""
    repeats: np.ndarray | float
    """The design effect: how many correlated rows of the row's spell are worth one independent row."""

    @classmethod
    def of(cls, term: Term, learned: np.ndarray, variances: np.ndarray | None) -> Self:
        """Weigh a term's rows.

        ``variances`` are those of the predictions; the first round has none, and trusts priors.
        """
        scales, freedom = scales_of(term, learned), term.noise.freedom * np.exp(-learned[TAILS])
        squares = np.square(term.errors).sum(axis=1) / scales**2
        if term.spells is None:
            expected = 1 if variances is None else squares + variances / scales**2
            return cls(term, learned, scales, (freedom + term.errors.shape[1]) / (freedom + expected) + 0 * scales, 1.0)
        repeats = _repeats(learned[IN_A_SPELL], term.spells)
        if variances is not None:
            widening = _widening(squares / term.errors.shape[1], term.spells)
            scales, squares = scales * np.sqrt(widening), squares / widening
        expected = squares + (0 if variances is None else variances / scales**2 / repeats)
        return cls(
            term, learned, scales, (freedom + term.errors.shape[1]) / (freedom + expected) * _tame(squares), repeats
        )

    @cached_property
    def precisions(self) -> np.ndarray:
        return self.holds / self.scales**2 / self.repeats

    @cached_property
    def at_a_place(self) -> float:
        """The correlation between the errors of rows from one place."""
        if self.term.places is None:
            return float(self.learned[AT_A_PLACE])
        return min(1, _LEAST_AT_A_PLACE + _UNSEEN * _correlation(self._whitened(self.term.errors), self.term.places))

    @cached_property
    def worth(self) -> np.ndarray | float:
        """The share of each row's precision that tells of the stations, given the other rows from its place."""
        places = self.term.places
        return 1.0 if places is None else np.minimum(1, self.repeats / _repeats(self.at_a_place, places))

    def flat(self, precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the term's columns and slopes, and these precisions, flattened to one row for each axis."""
        _, axes, entries = self.term.columns.shape
        return self.term.columns.reshape(-1, entries), self.term.slopes.reshape(-1, entries), precisions.repeat(axes)

    def relearned(self, errors: np.ndarray, variances: np.ndarray, absorbed: float) -> np.ndarray:
        """Return the noise parameters after one update on these (row, axis) errors.

        ``absorbed`` is the fraction of the degrees of freedom that the shared unknowns took.
        """
        term, learned, errors = self.term, self.learned.copy(), self._whitened(errors)
        free, weights = (errors.shape[1] - self.precisions * variances).clip(0), self.worth / self.repeats
        if term.spells is not None:
            squares = np.square(term.errors).sum(axis=1) / self.scales**2
            left_out = squares / (free / errors.shape[1]).clip(0.1)
            free = free * (1 - absorbed) * _tame(squares)
            learned[TAILS] = _likelier_tails(term, learned[TAILS], left_out, weights * free)
            learned[IN_A_SPELL], learned[AT_A_PLACE] = _correlation(errors, term.spells), self.at_a_place
        return _scored(term, learned, weights * np.square(errors).sum(axis=1), weights * free)

    def _whitened(self, errors: np.ndarray) -> np.ndarray:
        return errors * (np.sqrt(self.holds) / self.scales)[:, None]


def _tame(squares: np.ndarray) -> np.ndarray:
    """Return a weight that falls from 1 for a plausible squared error to 0 for an outlier."""
    return 1 / (1 + (squares / _WILD**2) ** 2)


def _widening(squares: np.ndarray, spells: np.ndarray) -> np.ndarray:
    """Return a factor on each row's variance, from the errors of its spell, since a link stays blocked for a while."""
    counts = np.bincount(spells).clip(1)
    # This geometric mean is about 1 for errors of unit scale, and no single outlier dominates it.
    usual = np.exp(np.bincount(spells, np.log(0.5 + squares)) / counts) / 1.2
    return (1 + 0.7 * (counts - 1) / (counts + 1) * (usual - 1))[spells]


def _repeats(correlation: float, clusters: np.ndarray) -> np.ndarray:
    return 1 + correlation * (np.bincount(clusters)[clusters] - 1)


def _correlation(errors: np.ndarray, clusters: np.ndarray) -> float:
    """Estimate the intraclass correlation: that between two (row, axis) errors of the same cluster."""
    counts, squares = np.bincount(clusters).clip(1), np.bincount(clusters, np.square(errors).sum(axis=1))
    products = sum(np.square(np.bincount(clusters, axis)) for axis in errors.T) - squares
    return float(np.clip((products / counts).sum() / (squares @ (1 - 1 / counts) + 1e-30), 0, 1))


def _likelier_tails(term: Term, tails: float, squares: np.ndarray, weights: np.ndarray) -> float:
    """Return the likeliest of the current ``tails`` parameter, a slightly heavier and a slightly lighter one."""
    axes = term.errors.shape[1]

    def score(tried: float) -> float:
        # Heavier tails go with a narrower scale.
        freedom, narrowing = term.noise.freedom * np.exp(-tried), np.exp((tried - tails) / 5)
        peak = gammaln((freedom + axes) / 2) - gammaln(freedom / 2) - axes / 2 * np.log(freedom / narrowing)
        logs = peak - (freedom + axes) / 2 * np.log1p(narrowing * squares / freedom)
        return float(weights @ logs - (tried / _PRIORS[TAILS][1]) ** 2 / 2)

    return max((tails + np.array([0, -0.2, 0.2])).clip(*_TAILS), key=score)


def _scored(term: Term, learned: np.ndarray, squares: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Take a step of Fisher scoring. At the right scales, the ``squares`` sum to the ``free`` degrees of freedom."""
    noise = term.noise

    def move(pull: np.ndarray, curvature: np.ndarray, value: np.ndarray, mean: float, deviation: float) -> np.ndarray:
        return np.clip((pull - (value - mean) / deviation**2) / (curvature + 1 / deviation**2), -1, 1)

    moved = move((squares - free).sum(), (squares + free).sum(), learned[SCALE], 0, noise.leeway)
    learned[SCALE] += moved
    squares = squares * np.exp(-2 * moved)
    pulls, curvatures = squares - free, squares + free
    if noise.is_skewed and term.places is not None:
        lateness = _lateness(term, learned)
        # The two halves of the density are joined at their peak, so a wider late half lowers that.
        slopes, lowering = (term.errors[:, 0] > 0) * lateness / (1 + lateness), lateness / (2 + lateness)
        pull = squares @ slopes - free @ (lowering + 0 * free)
        learned[LATENESS] += move(pull, curvatures @ (slopes * (1 - lowering)), learned[LATENESS], *_PRIORS[LATENESS])
    if np.ndim(term.growth) and term.places is not None:
        middle = term.growth @ free / (free.sum() + 1e-30)
        slopes = term.growth - middle
        moved = move(pulls @ slopes, curvatures @ slopes**2, learned[GROWTH], *_PRIORS[GROWTH])
        learned[GROWTH] += moved
        learned[SCALE] -= moved * middle
    if term.groups is not None and noise.variety:
        learned = np.pad(learned, (0, max(0, GROUPS + 1 + term.groups.max() - len(learned))))
        own = learned[GROUPS:]
        pulls, curvatures = (np.bincount(term.groups, each, len(own)) for each in (pulls, curvatures))
        worth = 1 / (1 + curvatures / (2 * _GROUP_WITNESSES))
        own += move(worth * pulls, worth * curvatures, own, 0, noise.variety)
        learned[SCALE] += own.mean()
        own -= own.mean()
    learned[SCALE] = max(learned[SCALE], np.log(noise.least))
    return learned
