"""Minimise a sum of terms by Gauss-Newton, and learn their noise on the way."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.evidence.terms import Arrays, Term, Unknowns
from semikhorn_dist.numerics.arrowhead import Arrowhead
from semikhorn_dist.numerics.variances import SCALE, Weighed, first_noise

_SETTLED = 0.1
"""The RMS step of the positions, in standard deviations, under which the rounds end. The log noise scales must also
change by less than half of this."""
_SLACK = 1e-3
"""The fraction of its precision that a smoothness prior keeps while the shared unknowns are solved for."""


@dataclass(frozen=True)
class Posterior:
    unknowns: Unknowns
    noises: Arrays
    """The learned noise parameters, by the name of the term."""
    weighed: dict[str, Weighed]
    equations: Arrowhead
    shared_covariance: np.ndarray

    def covariances(self, name: str) -> np.ndarray:
        """Return the (node, value, value) covariances of the nodes' unknowns of this name, given the shared ones."""
        columns = self.unknowns.columns[name]
        rows, others = columns[:, :, None], columns[:, None]
        return self.equations.own_covariance[np.minimum(rows, others), np.abs(rows - others)]

    def moves(self, changes: np.ndarray) -> np.ndarray:
        """Return the (own unknown, case) response of the nodes to these (shared unknown, case) changes."""
        own, pulls = self.unknowns.own_size, np.zeros((self.unknowns.own_size, changes.shape[1]))
        for columns, slopes, precisions in (each.flat(each.precisions) for each in self.weighed.values()):
            if columns.min() < own <= columns.max():
                starts = np.arange(len(columns) + 1) * columns.shape[1]
                rows = csr_array((slopes.ravel(), columns.ravel(), starts), (len(columns), len(self.unknowns.values)))
                pulls -= rows[:, :own].T @ (precisions[:, None] * (rows[:, own:] @ changes))
        return self.equations.solved(pulls)


def smooth(
    terms_at: Callable[[Unknowns], Iterable[Term]],
    unknowns: Unknowns,
    runs: np.ndarray,
    noises: Arrays,
    rounds: int,
    learns: Callable[[Term], bool] | None = None,
) -> Posterior:
    """Minimise the terms from these ``unknowns`` and ``noises``. Shared unknowns move only if they have a prior term.

    ``runs`` holds each node's track number. A track whose step reverses takes shorter steps, whatever the others do. If
    no noise is to be learned, all rounds are taken, so that no track's result depends on another's.
    """
    unknowns, noises, variances = replace(unknowns, values=unknowns.values.copy()), dict(noises), Arrays()
    own, positions = unknowns.own_size, unknowns.columns["position"]
    paces, last = np.ones(runs[-1] + 1), np.zeros(positions.shape)
    for _ in range(rounds):
        terms = [term for term in terms_at(unknowns) if len(term.errors)]
        noises = {term.name: first_noise(term) for term in terms if term.name not in noises} | noises
        weighed = [Weighed.of(term, noises[term.name], variances.get(term.name)) for term in terms]
        priors = [each for each in weighed if each.term.columns.min() >= own]
        step, equations = np.zeros(len(unknowns.values)), Arrowhead(own, 2 * unknowns.width, 0)
        joint = _joint(weighed, unknowns) if priors else equations
        step[own:] = joint.step[own:] if priors else 0
        for each in weighed:
            equations.add(*each.flat(each.precisions), _after(each.term, step).ravel())
        step[:own] = equations.step
        for each in weighed:
            of_axes = (joint if each.term.columns.min() >= own else equations).variances(*each.flat(each.scales)[:2])
            variances[each.term.name] = of_axes.reshape(len(each.scales), -1).sum(axis=1)

        # Count the degrees of freedom of the shared unknowns that the measurements, rather than the priors, determine.
        fixed = len(joint.shared_covariance) - sum(each.precisions @ variances[each.term.name] for each in priors)
        rows = sum(
            np.sum(each.worth / each.repeats + 0 * each.scales) for each in weighed if each.term.spells is not None
        )
        absorbed = float(fixed / (fixed + rows + 1))
        learned = {
            each.term.name: each.relearned(_after(each.term, step), variances[each.term.name], absorbed)
            for each in weighed
            if learns and each.term.noise.leeway and learns(each.term)
        }
        change = max((abs(new[SCALE] - noises[name][SCALE]) for name, new in learned.items()), default=0)
        noises |= learned

        turns = np.bincount(runs, (step[positions] * last).sum(axis=1)) < 0
        paces, last = np.where(turns, paces / 2, np.minimum(1, 1.5 * paces)), step[positions]
        step[:own] *= paces[runs].repeat(unknowns.width)
        step[own:] *= paces[runs].mean()
        unknowns.values += step
        stride = np.sqrt((np.square(step[positions]) / equations.own_covariance[positions, 0]).mean())
        if learns and max(stride, 2 * change) < _SETTLED:
            break
    return Posterior(unknowns, noises, {each.term.name: each for each in weighed}, equations, joint.shared_covariance)


def _after(term: Term, step: np.ndarray) -> np.ndarray:
    """Return the term's errors after this step, to first order."""
    return term.errors - (term.slopes * step[term.columns]).sum(axis=2)


def _joint(weighed: list[Weighed], unknowns: Unknowns) -> Arrowhead:
    """Return the normal equations for the shared unknowns, with the tracks' smoothness priors almost switched off.

    A smaller track is a smoother one, so a prior of motion would shrink the site by any offset or scale that is free.
    """
    equations = Arrowhead(unknowns.own_size, 2 * unknowns.width, len(unknowns.values) - unknowns.own_size)
    for each in weighed:
        share, errors = (_SLACK, 0 * each.term.errors) if each.term.only_smooths else (each.worth, each.term.errors)
        equations.add(*each.flat(share * each.precisions), errors.ravel())
    if "velocity" in unknowns:
        equations.hold(unknowns.columns["velocity"])
    return equations
