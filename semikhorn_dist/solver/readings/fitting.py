"""Learn the map of readings from some samples, and place any samples on it. Both run a search, then the smoother."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.constants import READINGS
from semikhorn_dist.evidence.terms import Term, Unknowns
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.smoother import Posterior, smooth
from semikhorn_dist.numerics.variances import GROUPS, SCALE
from semikhorn_dist.solver.model.belief import Belief, inverted, widths_of
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.readings.misfits import reading_misfits
from semikhorn_dist.solver.readings.search import Found, searched
from semikhorn_dist.solver.readings.stations import resurveyed

_MOST_TURNS = 4
"""The most turns of searching and smoothing. After the second, another follows only if a station has been moved."""
_ROUNDS, _FEW_ROUNDS = 20, 6
"""The smoother's most rounds, and the fewer that suffice to settle the noise or samples without a track."""
_LOOSER = 10.0
"""The factor on the readings' noise in the first rounds. It is the error, in scales, at which outliers begin."""
_DOUBTS = 96
"""The most columns of ``ReadingMap.doubts``. So many random draws give a deviation to within 7 %."""
_STRETCH, _OVERLAP = 8192, 256
"""The nodes that are placed together, which bounds the memory, and the overlap on either side."""


def key_nodes(evidence: Evidence) -> np.ndarray:
    surveyed = np.flatnonzero(np.isfinite(evidence.fixes.surveyed[:, 0]))
    everywhere = spread_evenly(np.arange(len(evidence.nodes)), READINGS.keys)
    return np.union1d(everywhere, spread_evenly(surveyed, READINGS.keys // 2))


def learned(known: ReadingMap, keys: Evidence) -> ReadingMap:
    """Learn the stations and the noise from the key samples, starting from a map whose stations are set up."""
    positions = None
    for turn in range(_MOST_TURNS):
        evidence = known.readable(keys)
        positions = _start(evidence, searched(known, evidence, positions), positions)
        evidence = replace(evidence, nodes=replace(evidence.nodes, places=_places(known, evidence, positions)))
        # The noise is learned first: while it is too wide, the readings could not hold the map in place.
        found = solved(known, evidence, _loosened(known, evidence, positions), _FEW_ROUNDS, _of_tracks_or_measurements)
        known, positions = replace(known, noises=found.noises), found.unknowns["position"]
        found = solved(known, evidence, positions, _ROUNDS, lambda _: True, moves_map=True)
        known, positions = _levelled(known, evidence, found)
        again = resurveyed(known, keys, positions, widths_of(found.covariances("position")))
        if turn == _MOST_TURNS - 1 or (turn and _is_set_up_alike(known, again)):
            break
        known = again
    squares = reading_misfits(known, evidence, found)[..., 0]
    usual = np.nansum(squares, axis=0) / np.isfinite(squares).sum(axis=0).clip(1)
    return _with_doubts(replace(known, usual_links=usual), evidence, found)


def _of_tracks_or_measurements(term: Term) -> bool:
    return term.spells is not None or term.groups is not None


def _is_set_up_alike(known: ReadingMap, other: ReadingMap) -> bool:
    pairs = [
        (known.stations.facings, other.stations.facings),
        *zip(known.shared.values(), other.shared.values(), strict=True),
    ]
    return all(np.array_equal(*pair) for pair in pairs)


def _start(evidence: Evidence, found: Found, before: np.ndarray | None) -> np.ndarray:
    """Return the smoother's (node, 3) start: the search's positions at the heights from ``before``, or the survey's."""
    plane, surveyed = evidence.nodes.interpolated(found.nodes, found.belief.points[:, 0]), evidence.fixes.surveyed
    start = np.column_stack([plane, np.zeros(len(plane)) if before is None else before[:, 2]])
    return np.where(np.isnan(surveyed), start, surveyed)


def _places(known: ReadingMap, evidence: Evidence, positions: np.ndarray) -> np.ndarray:
    """Return the (node,) grid cell of each node, within which errors are correlated. Each anchor gets its own."""
    cells = np.unique(positions[:, :2] // (READINGS.place * known.stations.reach), axis=0, return_inverse=True)[
        1
    ].ravel()
    return np.where(np.isnan(evidence.fixes.surveyed[:, 0]), cells, cells.max() + 1 + np.arange(len(cells)))


def solved(
    known: ReadingMap,
    evidence: Evidence,
    start: np.ndarray,
    rounds: int,
    learns: Callable[[Term], bool] | None,
    moves_map: bool = False,
) -> Posterior:
    """Run the smoother from the (node, 2 or 3) ``start``, fitting the noise of the terms that ``learns`` selects."""

    def terms_at(unknowns: Unknowns) -> Iterator[Term]:
        yield from known.terms(evidence, unknowns)
        yield from known.priors(evidence, unknowns) if moves_map and evidence.readings else ()

    moves = bool(len(evidence.nodes.steps)) or any(each.lags.any() for each in evidence.readings)
    unknowns = known.unknowns(evidence, start, moves)
    return smooth(terms_at, unknowns, evidence.nodes.runs, known.noises, rounds, learns)


def _loosened(known: ReadingMap, evidence: Evidence, start: np.ndarray) -> np.ndarray:
    """Smooth under a far wider noise, where no reading is an outlier, since the search alone does not find heights."""
    learned = known.noises.keys() & known.stations.signs.keys()
    if not (learned and len(evidence.nodes.steps)):
        return start
    wider = {
        name: known.noises[name] + np.log(_LOOSER) * (np.arange(len(known.noises[name])) == SCALE) for name in learned
    }
    return solved(replace(known, noises=known.noises | wider), evidence, start, _FEW_ROUNDS // 2, None).unknowns[
        "position"
    ]


def _levelled(known: ReadingMap, evidence: Evidence, found: Posterior) -> tuple[ReadingMap, np.ndarray]:
    """Return the map and the positions, with heights counted from their median unless anchors have a z."""
    shared, positions = {name: found.unknowns[name] for name in known.shared}, found.unknowns["position"]
    level = np.median(positions[:, 2]) * np.isnan(evidence.fixes.surveyed[:, 2]).all()
    for heights in (positions[:, 2], shared["place"][:, 2], shared["lift"]):
        heights -= level
    return replace(known, shared=shared, noises=found.noises), positions


def _with_doubts(known: ReadingMap, evidence: Evidence, found: Posterior) -> ReadingMap:
    """Add the uncertainty of the stations to the map.

    An error that belongs to a place does not average out along a track, so it counts as one of the station's offset.
    """
    if not evidence.readings:
        return known
    covariance, own = found.shared_covariance.copy(), found.unknowns.own_size
    # A kind of which no station could be set up has not been learned.
    is_learned = (
        np.bincount(
            np.concatenate([w.term.columns.ravel() for w in found.weighed.values()]), None, len(found.unknowns.values)
        )[own:]
        > 0
    )
    covariance *= np.outer(is_learned, is_learned)
    deviations = {name: np.sqrt(covariance.diagonal()[found.unknowns.columns[name] - own]) for name in known.shared}
    for readings in evidence.readings:
        weighed, offsets = found.weighed[readings.kind.table], found.unknowns.columns[readings.named("offset")] - own
        counts, precisions = (
            np.bincount(readings.stations, each, len(offsets)) for each in (None, weighed.holds / weighed.scales**2)
        )
        share = READINGS.unseen * weighed.at_a_place / len(readings.ends)
        covariance[offsets, offsets] += share * counts / (precisions + 1e-30)
    sizes, axes = np.linalg.eigh(covariance)
    doubts = axes * np.sqrt(sizes.clip(0))
    if len(doubts) > _DOUBTS:
        doubts = doubts @ np.random.default_rng(0).choice([-1, 1], (len(doubts), _DOUBTS)) / np.sqrt(_DOUBTS)
    # The tracks of the keys say nothing of those of other samples.
    noises = {name: noise if name in known.stations.signs else noise[:GROUPS] for name, noise in known.noises.items()}
    return replace(known, noises=noises, doubts=doubts, deviations=deviations)


@dataclass(frozen=True)
class Placed:
    """Samples placed on the map of readings. Arrays are (node, ...), in metres."""

    belief: Belief
    heights: np.ndarray
    misfits: np.ndarray
    """(node, station, 2): each link's misfit and its usual value, as in ``estimate/misfits.py``."""


def placed(known: ReadingMap, evidence: Evidence) -> Placed:
    """Place the nodes with the map held.

    Those without a time are independent. Along tracks, the noise is fitted anew.
    """
    *belief, heights, misfits = by_stretches(lambda part: _placed(known, known.readable(part)), evidence, _STRETCH)
    return Placed(Belief(*belief), heights, misfits)


def by_stretches(work: Callable[[Evidence], tuple[np.ndarray, ...]], evidence: Evidence, size: int) -> list[np.ndarray]:
    """Join the (node, ...) results of ``work`` on overlapping stretches of ``size`` nodes, which bounds the memory."""
    count, parts = len(evidence.nodes), []
    for start in range(0, count, size):
        some = np.arange(max(0, start - _OVERLAP), min(count, start + size + _OVERLAP))
        parts.append([values[start - some[0] :][:size] for values in work(evidence.among(some))])
    return [*map(np.concatenate, zip(*parts, strict=True))]


def _placed(known: ReadingMap, evidence: Evidence) -> tuple[np.ndarray, ...]:
    nodes, peaks = evidence.nodes, searched(known, evidence)
    rounds, learns = (_ROUNDS, _of_tracks_or_measurements) if len(nodes.steps) else (_FEW_ROUNDS, None)
    found = solved(known, evidence, _loosened(known, evidence, _start(evidence, peaks, None)), rounds, learns)
    positions, covariances = found.unknowns["position"], found.covariances("position")
    if evidence.readings:
        moves = found.moves(known.doubts)[found.unknowns.columns["position"]]
        wider = covariances + moves @ moves.swapaxes(1, 2)
    else:
        wider = covariances
    belief = _with_rivals(positions[:, :2], wider[:, :2, :2], peaks, nodes.nearest(peaks.nodes))
    misfits = reading_misfits(known, evidence, found)
    return *vars(belief).values(), _heights(nodes.runs, positions[:, 2], covariances[:, 2, 2]), misfits


def _with_rivals(positions: np.ndarray, covariances: np.ndarray, peaks: Found, nearest: np.ndarray) -> Belief:
    """Return the smoother's belief, plus the search's other peaks that the track allows, such as a mirror image."""
    best, rivals = peaks.belief.heaviest(), peaks.belief[:, 1:]
    apart = rivals.points - best.points
    is_other = np.einsum("ska,skab,skb->sk", apart, inverted(rivals.covariances + best.covariances), apart) > 9
    weights = (rivals.weights * is_other)[nearest]
    return Belief(
        np.hstack([positions[:, None], rivals.points[nearest]]),
        np.column_stack([1 - weights.sum(axis=1), weights]),
        np.hstack([covariances[:, None], rivals.covariances[nearest]]),
    )


def _heights(runs: np.ndarray, heights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the heights, with each track's replaced by their mean if they vary by less than their uncertainty."""
    means, squares, doubts = (np.bincount(runs, each) / np.bincount(runs) for each in (heights, heights**2, variances))
    return np.where((squares - means**2 > doubts)[runs], heights, means[runs])
