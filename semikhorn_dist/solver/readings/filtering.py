"""The smoother, forwards in time alone: an iterated information filter on the same sum of terms.

Each step smooths a track of two nodes. The first is the device's last sample, and all that was known then is its prior.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semikhorn_dist.constants import FILTER, MOTION, SEARCH
from semikhorn_dist.evidence import odometry
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.links import link_terms
from semikhorn_dist.evidence.motion import TURNING, Nodes
from semikhorn_dist.evidence.terms import GAUSSIAN, Entries, Noise, Term, Unknowns
from semikhorn_dist.numerics.smoother import Posterior, smooth
from semikhorn_dist.numerics.variances import SCALE, scales_of
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.readings.misfits import reading_misfits

_ROUNDS = 3
"""The Gauss-Newton iterations in one step of the filter. Few are needed, since it starts close to the solution."""


class State(NamedTuple):
    """The filter's state for several devices after their last samples. Arrays are (device, ...), in metres."""

    values: np.ndarray
    """The unknowns of each device's last node, which begin with the position."""
    roots: np.ndarray
    """The square-root information matrix R: RᵀR is the precision of ``values``."""
    velocities: np.ndarray
    """(device, 2): the horizontal velocities."""
    covariances: np.ndarray
    """(device, 4, 4): the covariance of the horizontal position and velocity."""
    noise_factors: np.ndarray
    """Each device's factor on the process noise: how much more freely than usual it turns."""

    @property
    def belief(self) -> Belief:
        return Belief.normal(self.values[:, :2], self.covariances[:, :2, :2])


class Stepped(NamedTuple):
    state: State
    misfits: np.ndarray
    """(device, station, 2): each link's misfit and its usual value, as in ``estimate/misfits.py``."""


def begun(known: ReadingMap, evidence: Evidence, start: np.ndarray) -> State:
    """Return the first state, from one node of each device. The solver starts at the (device, 2 or 3) ``start``."""
    unknowns = known.unknowns(evidence, start, True)
    found = smooth(lambda at: known.terms(evidence, at), unknowns, evidence.nodes.runs, known.noises, MOTION.rounds)
    return _state(found, slice(None), np.ones(len(start)))


def predicted(known: ReadingMap, state: State, gaps: np.ndarray) -> Belief:
    """Return the predicted positions ``gaps`` seconds later, at constant velocity."""
    turning = TURNING.scale * np.exp(known.noises.get("turning", np.zeros(1))[SCALE]) * state.noise_factors
    onward = np.eye(2, 4) + gaps[:, None, None] * np.eye(2, 4, 2)
    covariances = onward @ state.covariances @ onward.swapaxes(1, 2) + isotropic(turning * np.sqrt(gaps**3 / 3))
    return Belief.normal(state.values[:, :2] + gaps[:, None] * state.velocities, covariances)


def with_odometry(state: State, headings: np.ndarray, deviations: np.ndarray) -> State:
    """Add the unknowns of odometry to the state: these heading errors, and its scale, drift and error of turns.

    The last three start at 0, with the deviations of their priors.
    """
    node, reckoned = Nodes(np.zeros(1), np.zeros(1)), np.zeros((1, len(odometry.COLUMNS)))
    position = {"position": np.zeros((1, 2))}
    own = odometry.odometry_unknowns(node, reckoned, position["position"])
    terms = odometry.odometry_terms(node, reckoned, Unknowns.of(position | own, {}))
    usual = {term.name: term.noise.scale for term in terms} | {"heading": deviations}
    width, more = state.values.shape[1], (0, len(own))
    values, roots = np.pad(state.values, ((0, 0), more)), np.pad(state.roots, ((0, 0), more, more))
    for column, name in enumerate(own, width):
        values[:, column], roots[:, column, column] = headings * (name == "heading"), 1 / usual[name]
    return state._replace(values=values, roots=roots)


def advanced(
    known: ReadingMap,
    state: State,
    new: Evidence,
    start: np.ndarray,
    blurs: np.ndarray | float = 0.0,
    reckoned: np.ndarray | None = None,
) -> Stepped:
    """Add one ``new`` node to each track. Its time, and the age of its fix, are relative to the track's last node.

    The solver starts at the positions ``start``, whose deviations are ``blurs``. A state with odometry needs the dead
    reckoning at the last node, as ``reckoned``.
    """
    evidence = _in_pairs(new, state, reckoned)
    unknowns = _unknowns(known, evidence, state, start)
    first, nodes, (count, width) = unknowns.values.copy(), evidence.nodes, state.values.shape
    last = np.arange(unknowns.own_size).reshape(count, 2, width)[:, 0]
    entries: Entries = [(last[:, [k]], state.roots[..., k]) for k in range(width)]
    past = replace(unknowns.linear("past", Noise(1.0, GAUSSIAN), entries), errors=np.zeros((count, width)))
    # Without readings and odometry all terms are linear, so they are built once.
    linear = [past, *(term for term in known.terms(replace(evidence, readings=[]), unknowns) if len(term.errors))]
    shares = iter((1, SEARCH.blur))

    def terms_at(at: Unknowns) -> Iterator[Term]:
        if reckoned is None:
            moves = at.values - first
            yield from (replace(t, errors=t.errors - (t.slopes * moves[t.columns]).sum(axis=2)) for t in linear)
        else:
            yield replace(past, errors=-(state.roots @ (at.values - first)[last][..., None])[..., 0])
            yield from known.terms(replace(evidence, readings=[]), at)
        widths = next(shares, 0) * np.broadcast_to(blurs, count)
        for readings in evidence.readings:
            for term in link_terms(readings, nodes, known.stations, at):
                yield _blurred(term, known, widths[readings.nodes // 2])

    found = smooth(terms_at, unknowns, nodes.runs, known.noises, _ROUNDS)
    misfits = reading_misfits(known, evidence, found)[1::2]
    return Stepped(_state(found, slice(1, None, 2), _noise_factors(found, state)), misfits)


def _in_pairs(new: Evidence, state: State, reckoned: np.ndarray | None) -> Evidence:
    """Put the last node of each track before its new one."""
    count = len(state.values)
    fixes = Fixes.none(2 * count)
    for values, own in zip(vars(fixes).values(), vars(new.fixes).values(), strict=True):
        values[1::2] = own
    nodes = Nodes(
        np.outer(new.nodes.seconds, [0, 1]).ravel(), np.arange(count).repeat(2), noise_factors=state.noise_factors
    )
    if reckoned is not None:
        assert new.reckoned is not None
        reckoned = np.stack([reckoned, new.reckoned], axis=1).reshape(2 * count, -1)
    return Evidence(nodes, [replace(each, nodes=2 * each.nodes + 1) for each in new.readings], fixes, reckoned)


def _unknowns(known: ReadingMap, evidence: Evidence, state: State, start: np.ndarray) -> Unknowns:
    positions = np.hstack([start, state.values[:, 2 : 2 + bool(known.stations.signs)]])
    # The state has the heading errors already, so none are sought in the dead reckoning.
    blank = evidence if evidence.reckoned is None else replace(evidence, reckoned=np.nan * evidence.reckoned)
    unknowns = known.unknowns(blank, positions.repeat(2, axis=0), True)
    table = unknowns.values[: unknowns.own_size].reshape(len(start), 2, -1)
    # Unknowns that the new sample does not initialise start at their previous values.
    table[:, 0], table[:, 1] = state.values, np.where(table[:, 1] == 0, state.values, table[:, 1])
    return unknowns


def _blurred(term: Term, known: ReadingMap, widths: np.ndarray) -> Term:
    """Widen each reading's noise by the effect of the position's deviations, ``widths``, lest it seem an outlier."""
    if not widths.any() or term.name not in known.noises:
        return term
    spreads = widths * np.hypot(term.slopes[:, 0, 0], term.slopes[:, 0, 1])
    return replace(term, sizes=np.hypot(1, spreads / scales_of(term, known.noises[term.name])))


def _noise_factors(found: Posterior, state: State) -> np.ndarray:
    """Update each device's factor on the process noise by a step of expectation-maximisation.

    Under the right factor, the weighted squared errors of the motion are 1 on average.
    """
    surprises = np.zeros(len(state.noise_factors))
    if turning := found.weighed.get("turning"):
        columns, slopes, precisions = turning.flat(turning.precisions)
        squares = precisions * (np.square(turning.term.errors.ravel()) + found.equations.variances(columns, slopes))
        tracks = columns[:, 0] // (2 * found.unknowns.width)
        surprises = (
            np.bincount(tracks, squares - 1, len(surprises)) / np.bincount(tracks, None, len(surprises)).clip(1) / 2
        )
    return state.noise_factors * np.exp(surprises / FILTER.memory)


def _state(found: Posterior, last: slice, noise_factors: np.ndarray) -> State:
    unknowns = found.unknowns
    columns = np.arange(unknowns.own_size).reshape(-1, unknowns.width)[last]
    motion = np.hstack([unknowns.columns[name][last, :2] for name in ("position", "velocity")])
    rows, others = motion[:, :, None], motion[:, None]
    covariances = found.equations.own_covariance[np.minimum(rows, others), np.abs(rows - others)]
    values = unknowns.values
    return State(values[columns], found.equations.roots(columns), values[motion[:, 2:]], covariances, noise_factors)
