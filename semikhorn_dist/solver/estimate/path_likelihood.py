"""The compiled likelihood of a sample's paths, as a function of its position and its clocks.

Each source in sight adds a narrow ridge to it, or a spot if the path has both a direction and a length. A path that
fits no source costs nothing, so blocked links do no harm. ``model/noise.py`` has the equation.

The kernels work on components: Gaussians, each of the prior of some sample. A match is a path and a source that may
explain it near a component. A state is the position, and then the clocks.
"""

import numba
import numpy as np

from semikhorn_dist.numerics.kernels import inlined, kernel
from semikhorn_dist.solver.model.noise import Residual, clutter_volume, residual
from semikhorn_dist.solver.model.observations import DEVICE_HEIGHT, SHARE, Path, path_at
from semikhorn_dist.solver.model.sources import Source, View, observe, source_at, wrap

MATCH = np.dtype([("path", "i4"), ("source", "i4"), ("own", "i4"), ("clock", "i4"), ("odds", "f8")])
_BINS = 256
"""The bins of the circular histogram in which matches vote for a clock. A byte indexes them."""
_GOLDEN_ANGLE, _PITCH = 2.4, 0.6
"""The angle between the spiral's points, and its radial scale. A stored map's positions depend on these values."""
SPIRAL_BLUR = 0.4
"""The blur of the scan, as a share of the gaps between the spiral's points. No peak then lies unseen between them."""
_LANES = 16
"""The number of matches that are computed together, in vector registers."""
_HEARD = len(Source._fields)
_ODDS, _CLOCK, _SHORTEST, _TERMS = (_HEARD + len(Path._fields) + row for row in range(4))
"""Rows of the array of lanes: after the source's and the path's fields come three of the match, then the terms."""
_NOTHING: tuple[float, ...] = (0.0,) * 9


@inlined
def direction_variance(view: View[float], xx: float, xy: float, yy: float) -> float:
    """Return the variance of the predicted direction that this covariance of the position causes."""
    return xx * view.direction_x**2 + 2 * xy * view.direction_x * view.direction_y + yy * view.direction_y**2


@inlined
def _ratio(odds: float, found: Residual, view: View[float], shortest: float, behind: float) -> float:
    """Return a match's term of the likelihood ratio, times ``behind`` if it would be shorter than the direct path."""
    return odds * found.density * (behind if view.length < shortest else 1.0)


@inlined
def _shortest(own: Source[float], x: float, y: float, z: float, blur: float) -> float:
    return observe(own, x, y, z).length - blur - own.length_noise


@kernel(parallel=True, error_model="numpy")
def gate(
    paths: np.ndarray,
    links: np.ndarray,
    states: np.ndarray,
    covariances: np.ndarray,
    reaches: np.ndarray,
    sources: np.ndarray,
    firsts: np.ndarray,
    groups: np.ndarray,
    held: np.ndarray,
    detection: np.ndarray,
    nodes: np.ndarray,
    clutter: np.ndarray,
    span: float,
    gates: tuple[float, float, float],
    matches: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """List each component's matches, path by path, and set its clocks. Returns how many paths are expected there.

    ``links`` (component, station + 1) are the rows of ``paths`` at which each link starts, and ``firsts`` the rows of
    ``sources``. ``gates`` are how far off a direction may be, in deviations of the prior, the source and the path.
    """
    expected = np.zeros(len(states))
    for c in numba.prange(len(states)):
        seen, ballots, count = np.empty((4, len(sources))), np.empty((matches.shape[1], 3)), 0
        xx, xy, yy, near = (
            covariances[c, 0, 0],
            covariances[c, 0, 1],
            covariances[c, 1, 1],
            np.empty(len(sources), np.uint32),
        )
        for b in range(len(groups)):
            if not paths[links[c, b], SHARE] > 0:
                continue
            for s in range(firsts[b], firsts[b + 1]):
                source = source_at(sources, s)
                view = observe(source, states[c, 0], states[c, 1], paths[links[c, b], DEVICE_HEIGHT])
                seen[0, s], seen[1, s], seen[2, s] = view.direction, view.length, direction_variance(view, xx, xy, yy)
                seen[3, s] = gates[0] * np.sqrt(seen[2, s]) + gates[1] * source.direction_noise
                expected[c] += detection[nodes[c], s, 0] + detection[nodes[c], s, 1] * (
                    links[c, b + 1] > links[c, b] + 1
                )
            for row in range(links[c, b], links[c, b + 1]):
                path, rank, found = path_at(paths, row), min(row - links[c, b], 1), np.uint32(0)
                own_gate, volume = (
                    gates[2] * np.sqrt(path.direction_variance),
                    clutter_volume(path, span) / clutter[b, rank],
                )
                # This loop has no branch, since the processor could not predict one here.
                for s in range(firsts[b], firsts[b + 1] if path.share > 0 else 0):
                    near[found] = own = np.uint32(s)
                    found += np.uint32(not abs(wrap(path.direction - seen[0, own])) >= seen[3, own] + own_gate)
                for n in range(found):
                    own, match = near[n], matches[c, count]
                    source, off = source_at(sources, own), wrap(path.direction - seen[0, own])
                    match.path, match.source, match.own, match.clock = row, own, firsts[b], groups[b]
                    match.odds = odds = detection[nodes[c], own, rank] * volume
                    variance = reaches[c] ** 2 + source.length_noise**2 + path.length_variance
                    ballots[count, 0], ballots[count, 1] = path.length - seen[1, own], variance
                    ballots[count, 2] = _vote(odds, source, path, off, seen[2, own], variance)
                    count += 1
        counts[c] = _set_clocks(matches[c, :count], ballots, reaches[c], held, states[c, 2:])
    return expected


@inlined
def _vote(odds: float, source: Source[float], path: Path, off: float, blur: float, length_variance: float) -> float:
    """Return what a match adds to the log-likelihood under the clock that suits it best. ``blur`` is a variance."""
    if np.isnan(path.length):
        return 0.0
    variance = 1 / 8 if np.isnan(off) else source.direction_noise**2 + path.direction_variance + blur
    spread = variance if np.isnan(off) else variance + off * off / 2
    return np.log(np.float32(1 + odds * variance / np.sqrt(64 * spread**3 * source.lateness * length_variance)))


@kernel(error_model="numpy")
def _set_clocks(matches: np.ndarray, ballots: np.ndarray, reach: float, held: np.ndarray, clocks: np.ndarray) -> int:
    """Set each clock that is not ``held`` to the time that most matches agree on, and keep only the matches near it.

    A ballot is the time that a match asks for, its variance and its vote. Returns how many are kept.
    """
    votes, best = np.zeros((len(clocks), _BINS), np.float32), np.full(len(clocks), -1.0)
    for m in range(len(matches)):
        if not np.isnan(ballots[m, 0]):
            votes[matches[m].clock, _bin(ballots[m, 0], reach, 0)] += ballots[m, 2]
    for m in range(len(matches)):
        time, clock = ballots[m, 0], matches[m].clock
        if not (np.isnan(time) or held[clock]):
            beside = votes[clock, _bin(time, reach, -1)] + votes[clock, _bin(time, reach, 1)]
            tally = votes[clock, _bin(time, reach, 0)] + np.exp(-0.5) * beside + ballots[m, 2]
            if tally > best[clock]:
                best[clock], clocks[clock] = tally, time
    kept = 0
    for m in range(len(matches)):
        # The vote is about the most that a match can add, and that falls off with its error.
        late, vote, matches[kept] = ballots[m, 0] - clocks[matches[m].clock], ballots[m, 2], matches[m]
        kept += not late * late > ballots[m, 1] * (6 + 8 * vote) * vote
    return kept


@inlined
def _bin(time: float, width: float, step: int) -> np.uint8:
    return np.uint8(np.int64(np.floor(time * (1 / width))) + step)


@kernel(parallel=True, error_model="numpy")
def linearise(
    paths: np.ndarray,
    sources: np.ndarray,
    matches: np.ndarray,
    counts: np.ndarray,
    behind: float,
    states: np.ndarray,
    blurs: np.ndarray,
    length_blurs: np.ndarray,
    negligible: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal equations of each component's position at its state, and those of its clocks.

    The position's are (xx, xy, yy, x, y) and then the log-likelihood ratio. A clock's are (tt, tx, ty, t). Both give
    the Gauss-Newton matrix, then the gradient. ``blurs`` are covariances of the position, and ``length_blurs``
    variances. A match whose likelihood ratio is under ``negligible`` is left out, and is taken off the list for later
    steps too.
    """
    position, clocks = np.zeros((len(states), 6)), np.zeros((len(states), states.shape[1] - 2, 4))
    for c in numba.prange(len(states)):
        own = matches[c, : counts[c]]
        position[c, 5], counts[c] = _linearise_one(
            paths, sources, own, behind, states[c], blurs[c], length_blurs[c], negligible, position[c], clocks[c]
        )
    return position, clocks


@kernel(error_model="numpy", forceinline=True)
def _linearise_one(
    paths: np.ndarray,
    sources: np.ndarray,
    matches: np.ndarray,
    behind: float,
    state: np.ndarray,
    blur: np.ndarray,
    length_blur: float,
    negligible: float,
    position: np.ndarray,
    clocks: np.ndarray,
) -> tuple[float, int]:
    """Sum one component's normal equations. Returns its log-likelihood ratio, and the number of matches kept.

    The matches are copied side by side, a few at a time, so that their terms are computed in vector registers.
    """
    kept = 0
    x, y, xx, xy, yy = state[0], state[1], blur[0, 0], blur[0, 1], blur[1, 1]
    lanes = np.zeros((_TERMS + 10, _LANES))
    near, heard = lanes[:_HEARD].T, lanes[_HEARD:_ODDS].T
    value, product, shortest, station, total, sums = 0.0, 1.0, 0.0, -1, 1.0, _NOTHING
    for first in range(0, len(matches), _LANES):
        size = min(_LANES, len(matches) - first)
        for k in range(size):
            match = matches[first + k]
            if match.own != station:
                station, z = match.own, paths[match.path, DEVICE_HEIGHT]
                shortest = _shortest(source_at(sources, station), x, y, z, np.sqrt((xx + yy) / 2))
            for field in range(_HEARD):
                near[k, field] = sources[np.uint32(match.source), field]
            for field in range(_ODDS - _HEARD):
                heard[k, field] = paths[np.uint32(match.path), field]
            lanes[_ODDS, k], lanes[_CLOCK, k], lanes[_SHORTEST, k] = match.odds, state[2 + match.clock], shortest
        for k in range(_LANES):
            source, path = source_at(near, k), path_at(heard, k)
            view = observe(source, x, y, path.device_height)
            found = residual(source, path, view, lanes[_CLOCK, k], direction_variance(view, xx, xy, yy), length_blur)
            ratio = _ratio(lanes[_ODDS, k], found, view, lanes[_SHORTEST, k], behind)
            _write_terms(lanes, k, ratio * (ratio >= negligible), view, found)
        for k in range(size):
            m, total, sums = first + k, total + lanes[_TERMS + 9, k], _added(sums, lanes, k)
            if m + 1 == len(matches) or matches[m + 1].path != matches[m].path:
                # Each match counts with its share of the path.
                for term in range(5):
                    position[term] += sums[term] * (1 / total)
                for term in range(4):
                    clocks[matches[m].clock, term] += sums[5 + term] * (1 / total)
                product, total, sums = product * total, 1.0, _NOTHING
                if product > 1e200:
                    value, product = value + np.log(product), 1.0
            matches[kept] = matches[m]
            kept += lanes[_TERMS + 9, k] >= negligible
    return value + np.log(product), kept


@inlined
def _write_terms(lanes: np.ndarray, k: int, ratio: float, view: View[float], found: Residual) -> None:
    """Write into lane ``k`` one match's terms of the normal equations of position and clock, and then its ratio."""
    turn, along = ratio * found.direction_precision, ratio * found.length_precision
    turn_x, turn_y = turn * view.direction_x, turn * view.direction_y
    along_x, along_y = along * view.length_x, along * view.length_y
    lanes[_TERMS, k] = turn_x * view.direction_x + along_x * view.length_x
    lanes[_TERMS + 1, k] = turn_x * view.direction_y + along_x * view.length_y
    lanes[_TERMS + 2, k] = turn_y * view.direction_y + along_y * view.length_y
    lanes[_TERMS + 3, k] = turn_x * found.direction + along_x * found.length
    lanes[_TERMS + 4, k] = turn_y * found.direction + along_y * found.length
    lanes[_TERMS + 5, k], lanes[_TERMS + 6, k], lanes[_TERMS + 7, k] = along, along_x, along_y
    lanes[_TERMS + 8, k], lanes[_TERMS + 9, k] = along * found.length, ratio


@inlined
def _added(s: tuple[float, ...], lanes: np.ndarray, k: int) -> tuple[float, ...]:
    t = lanes[_TERMS:, k]
    return (
        s[0] + t[0],
        s[1] + t[1],
        s[2] + t[2],
        s[3] + t[3],
        s[4] + t[4],
        s[5] + t[5],
        s[6] + t[6],
        s[7] + t[7],
        s[8] + t[8],
    )


def spiral(count: int) -> np.ndarray:
    """Return (2, count) points that lie about 1 apart and fill a disc, from its centre outwards."""
    turns = np.arange(count)
    return _PITCH * np.sqrt(turns) * np.array([np.cos(_GOLDEN_ANGLE * turns), np.sin(_GOLDEN_ANGLE * turns)])


@kernel(parallel=True, error_model="numpy")
def scan(
    paths: np.ndarray,
    sources: np.ndarray,
    matches: np.ndarray,
    counts: np.ndarray,
    behind: float,
    states: np.ndarray,
    blurs: np.ndarray,
    length_blurs: np.ndarray,
) -> np.ndarray:
    """Return the log-likelihood ratio at many (component, unknown, point) ``states``, vectorised over the points."""
    size = states.shape[2]
    values = np.zeros((len(states), size))
    for c in numba.prange(len(states)):
        xx, xy, yy = blurs[c, 0, 0], blurs[c, 0, 1], blurs[c, 1, 1]
        x, y, shortest, totals, products = states[c, 0], states[c, 1], np.empty(size), np.ones(size), np.ones(size)
        station, length_blur = -1, length_blurs[c]
        for m in range(counts[c]):
            match = matches[c, m]
            if match.own != station:
                station, own = match.own, source_at(sources, match.own)
                for k in range(size):
                    shortest[k] = _shortest(own, x[k], y[k], paths[match.path, DEVICE_HEIGHT], np.sqrt((xx + yy) / 2))
                    values[c, k], products[k] = values[c, k] + np.log(products[k]), 1.0
            source, path, odds = source_at(sources, match.source), path_at(paths, match.path), match.odds
            clock = states[c, 2 + match.clock]
            for k in range(size):
                view = observe(source, x[k], y[k], path.device_height)
                found = residual(source, path, view, clock[k], direction_variance(view, xx, xy, yy), length_blur)
                totals[k] += _ratio(odds, found, view, shortest[k], behind)
            if m + 1 == counts[c] or matches[c, m + 1].path != match.path:
                for k in range(size):
                    products[k], totals[k] = products[k] * totals[k], 1.0
        for k in range(size):
            values[c, k] += np.log(products[k])
    return values
