"""The smoother, forwards in time alone: an iterated information filter on the same sum of terms.

Each step smooths a track of two nodes. The first is the device's last sample, and all that was known then is its prior.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semikhorn_dist.constants import FILTER, MOTION
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.evidence.terms import GAUSSIAN, Entries, Noise, Term, Unknowns
from semikhorn_dist.numerics.smoother import Posterior, smooth
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap


class State(NamedTuple):
    """What is known of some devices after their last samples. Arrays are (device, ...), in metres."""

    values: np.ndarray
    """A node's unknowns, which begin with the position."""
    roots: np.ndarray
    """R, where RᵀR is their precision."""
    covariances: np.ndarray
    """Of the position in the plane."""
    agilities: np.ndarray
    """How much more freely than the usual device each turns."""

    @property
    def belief(self) -> Belief:
        return Belief.normal(self.values[:, :2], self.covariances)


def begun(known: ReadingMap, evidence: Evidence, start: np.ndarray) -> State:
    """From one node of each device, and the (device, 2 or 3) positions from which they set out."""
    unknowns = known.unknowns(evidence, start, True)
    found = smooth(lambda at: known.terms(evidence, at), unknowns, evidence.nodes.runs, known.noises, MOTION.rounds)
    return _state(found, slice(None), np.ones(len(start)))


def predicted(known: ReadingMap, state: State, gaps: np.ndarray) -> Belief:
    """Where the devices are expected so many seconds later."""
    nothing = Evidence(Nodes(gaps, np.arange(len(gaps))), [], Fixes.none(len(gaps)))
    return _state(_stepped(known, state, nothing, state.values[:, :2], 1), slice(1, None, 2), state.agilities).belief


def advanced(known: ReadingMap, state: State, evidence: Evidence, start: np.ndarray) -> State:
    """With one more node of each device, whose time and age count from the last. It sets out from the ``start``."""
    found = _stepped(known, state, evidence, start, MOTION.rounds)
    # Student's weights are 1 on average under the right scale, so this is a step of expectation-maximisation.
    surprises = 1 - found.weighed["turning"].holds.reshape(2, -1).mean(axis=0)
    return _state(found, slice(1, None, 2), state.agilities * np.exp(surprises / FILTER.memory))


def _stepped(known: ReadingMap, state: State, new: Evidence, start: np.ndarray, rounds: int) -> Posterior:
    count, width = state.values.shape
    fixes = Fixes.none(2 * count)
    for values, own in zip(vars(fixes).values(), vars(new.fixes).values(), strict=True):
        values[1::2] = own
    nodes = Nodes(np.outer(new.nodes.seconds, [0, 1]).ravel(), np.arange(count).repeat(2), agilities=state.agilities)
    evidence = Evidence(nodes, [replace(each, nodes=2 * each.nodes + 1) for each in new.readings], fixes)

    positions = np.hstack([start, state.values[:, 2 : 2 + bool(known.stations.signs)]])
    unknowns = known.unknowns(evidence, positions.repeat(2, axis=0), True)
    table = unknowns.values[: unknowns.own_size].reshape(count, 2, width)
    # What the new sample does not set by itself sets out from where it was.
    table[:, 0], table[:, 1] = state.values, np.where(table[:, 1] == 0, state.values, table[:, 1])
    last = np.arange(unknowns.own_size).reshape(table.shape)[:, 0]
    entries: Entries = [(last[:, [k]], state.roots[..., k]) for k in range(width)]
    past = unknowns.linear("past", Noise(1.0, GAUSSIAN), entries, (state.roots @ state.values[..., None])[..., 0])
    first = unknowns.values.copy()

    def terms_at(at: Unknowns) -> Iterator[Term]:
        yield replace(past, errors=-(state.roots @ (at.values - first)[last][..., None])[..., 0])
        yield from known.terms(evidence, at)

    return smooth(terms_at, unknowns, nodes.runs, known.noises, rounds)


def _state(found: Posterior, last: slice, agilities: np.ndarray) -> State:
    unknowns = found.unknowns
    columns = np.arange(unknowns.own_size).reshape(-1, unknowns.width)[last]
    covariances = found.covariances("position")[last, :2, :2]
    return State(unknowns.values[columns], found.equations.roots(columns), covariances, agilities)
