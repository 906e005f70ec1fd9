"""The compiled likelihood of a sample's paths, as a function of its position and its clocks.

Each source in sight adds a narrow ridge to it, or a spot if the path has both a direction and a length. A path that
fits no source costs nothing, so blocked links do no harm. ``model/noise.py`` has the equation.

The kernels work on components: Gaussians, each of the prior of some sample. A match is a path and a source that may
explain it near a component. A state is the position, and then the clocks.
"""

import numba
import numpy as np

from semikhorn_dist.numerics.kernels import inlined, kernel
from semikhorn_dist.solver.model.noise import Residual, clutter_volume, residual, student
from semikhorn_dist.solver.model.observations import DEVICE_HEIGHT, SHARE, Path, path_at
from semikhorn_dist.solver.model.sources import Source, View, observe, source_at, wrap

MATCH = np.dtype([("path", "i4"), ("source", "i4"), ("own", "i4"), ("clock", "i4"), ("odds", "f8")])
_BINS = 256
"""Of the ring in which matches vote for a clock."""
_GOLDEN_ANGLE, _PITCH = 2.4, 0.6
"""Of the spiral. Where a stored map puts a sample rests on them."""
_NOTHING: tuple[float, ...] = (0.0,) * 9


@inlined
def direction_variance(view: View[float], xx: float, xy: float, yy: float) -> float:
    """What a covariance of the position does to the direction."""
    return xx * view.direction_x**2 + 2 * xy * view.direction_x * view.direction_y + yy * view.direction_y**2


@inlined
def _ratio(odds: float, found: Residual, view: View[float], shortest: float, behind: float) -> float:
    """A match's term of the likelihood ratio. No echo is shorter than the direct path."""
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
        seen, ballots, count = np.empty((len(sources), 3)), np.empty((matches.shape[1], 3)), 0
        xx, xy, yy = covariances[c, 0, 0], covariances[c, 0, 1], covariances[c, 1, 1]
        for b in range(len(groups)):
            if not paths[links[c, b], SHARE] > 0:
                continue
            for s in range(firsts[b], firsts[b + 1]):
                view = observe(source_at(sources, s), states[c, 0], states[c, 1], paths[links[c, b], DEVICE_HEIGHT])
                seen[s, 0], seen[s, 1] = view.direction, view.length
                seen[s, 2] = np.sqrt(direction_variance(view, xx, xy, yy))
                expected[c] += detection[nodes[c], s, 0] + detection[nodes[c], s, 1] * (
                    links[c, b + 1] > links[c, b] + 1
                )
            for row in range(links[c, b], links[c, b + 1]):
                path, rank = path_at(paths, row), min(row - links[c, b], 1)
                own_gate = gates[2] * np.sqrt(path.direction_variance)
                for s in range(firsts[b], firsts[b + 1] if path.share > 0 else 0):
                    source, off = source_at(sources, s), wrap(path.direction - seen[s, 0])
                    if abs(off) >= gates[0] * seen[s, 2] + gates[1] * source.direction_noise + own_gate:
                        continue
                    match, odds = matches[c, count], detection[nodes[c], s, rank] / clutter[b, rank]
                    match.path, match.source, match.own, match.clock = row, s, firsts[b], groups[b]
                    match.odds = odds * clutter_volume(path, span)
                    variance = reaches[c] ** 2 + source.length_noise**2 + path.length_variance
                    ballots[count, 0], ballots[count, 1] = path.length - seen[s, 1], variance
                    ballots[count, 2] = _vote(match.odds, source, path, off, seen[s, 2], variance)
                    count += 1
        counts[c] = _set_clocks(matches[c, :count], ballots, reaches[c], held, states[c, 2:])
    return expected


@inlined
def _vote(odds: float, source: Source[float], path: Path, off: float, blur: float, length_variance: float) -> float:
    """What a match adds to the log-likelihood under the clock that suits it."""
    if np.isnan(path.length):
        return 0.0
    if not np.isnan(off):
        variance = source.direction_noise**2 + path.direction_variance + blur * blur
        odds *= student(off, variance)[0] / np.sqrt(8 * variance)
    return np.log1p(odds / np.sqrt(8 * source.lateness * length_variance))


@kernel(error_model="numpy")
def _set_clocks(matches: np.ndarray, ballots: np.ndarray, reach: float, held: np.ndarray, clocks: np.ndarray) -> int:
    """Set each clock that is not ``held`` to the time that most matches agree on, and keep only the matches near it.

    A ballot is the time that a match asks for, its variance and its vote. Returns how many are kept.
    """
    votes, best = np.zeros((len(clocks), _BINS), np.float32), np.full(len(clocks), -1.0)
    for m in range(len(matches)):
        if not np.isnan(ballots[m, 0]):
            place = int(np.floor(ballots[m, 0] / reach))
            for step in range(-1, 2):
                votes[matches[m].clock, (place + step) % _BINS] += ballots[m, 2] * np.exp(-step * step / 2)
    for m in range(len(matches)):
        if not np.isnan(ballots[m, 0]):
            clock = matches[m].clock
            tally = votes[clock, int(np.floor(ballots[m, 0] / reach)) % _BINS] + ballots[m, 2]
            if tally > best[clock] and not held[clock]:
                best[clock], clocks[clock] = tally, ballots[m, 0]
    kept = 0
    for m in range(len(matches)):
        # The vote is about the most that a match can add, and that falls off with its error.
        late, vote = ballots[m, 0] - clocks[matches[m].clock], ballots[m, 2]
        if not late * late > ballots[m, 1] * (6 + 8 * vote) * vote:
            matches[kept] = matches[m]
            kept += 1
    return kept


@kernel(parallel=True, error_model="numpy")
def linearise(
    paths: np.ndarray,
    sources: np.ndarray,
    matches: np.ndarray,
    counts: np.ndarray,
    behind: float,
    components: np.ndarray,
    states: np.ndarray,
    blurs: np.ndarray,
    length_blurs: np.ndarray,
    negligible: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood ratio of these components at ``states``, and its normal equations.

    Those of the position are (xx, xy, yy, x, y), and those of each clock (tt, tx, ty, t): the Gauss-Newton matrix,
    then the gradient. ``blurs`` are covariances of the position, and ``length_blurs`` variances. Matches
    whose ratio is under ``negligible`` are left out, now and for good.
    """
    values, position = np.empty(len(states)), np.zeros((len(states), 5))
    clocks = np.zeros((len(states), states.shape[1] - 2, 4))
    for i in numba.prange(len(states)):
        c = components[i]
        values[i], counts[c] = _linearise_one(
            paths,
            sources,
            matches[c, : counts[c]],
            behind,
            states[i],
            blurs[i],
            length_blurs[i],
            negligible,
            position[i],
            clocks[i],
        )
    return values, position, clocks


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
    x, y, xx, xy, yy = state[0], state[1], blur[0, 0], blur[0, 1], blur[1, 1]
    value, product, shortest, station, m, kept = 0.0, 1.0, 0.0, -1, 0, 0
    while m < len(matches):
        row, clock = matches[m].path, matches[m].clock
        if matches[m].own != station:
            station = matches[m].own
            shortest = _shortest(source_at(sources, station), x, y, paths[row, DEVICE_HEIGHT], np.sqrt((xx + yy) / 2))
        path, total, sums = path_at(paths, row), 1.0, _NOTHING
        while m < len(matches) and matches[m].path == row:
            source = source_at(sources, matches[m].source)
            view = observe(source, x, y, path.device_height)
            found = residual(source, path, view, state[2 + clock], direction_variance(view, xx, xy, yy), length_blur)
            ratio, matches[kept] = _ratio(matches[m].odds, found, view, shortest, behind), matches[m]
            m, kept, ratio = m + 1, kept + (ratio >= negligible), ratio * (ratio >= negligible)
            total, sums = total + ratio, _added(sums, ratio, view, found)
        # Each match counts with its share of the path.
        for k in range(5):
            position[k] += sums[k] * (1 / total)
        for k in range(4):
            clocks[clock, k] += sums[5 + k] * (1 / total)
        product *= total
        if product > 1e200:
            value, product = value + np.log(product), 1.0
    return value + np.log(product), kept


@inlined
def _added(sums: tuple[float, ...], weight: float, view: View[float], found: Residual) -> tuple[float, ...]:
    """The normal equations of the position and of the clock, with one more match."""
    turn, along = weight * found.direction_precision, weight * found.length_precision
    turn_x, turn_y, along_x, along_y = (
        turn * view.direction_x,
        turn * view.direction_y,
        along * view.length_x,
        along * view.length_y,
    )
    return (
        sums[0] + turn_x * view.direction_x + along_x * view.length_x,
        sums[1] + turn_x * view.direction_y + along_x * view.length_y,
        sums[2] + turn_y * view.direction_y + along_y * view.length_y,
        sums[3] + turn_x * found.direction + along_x * found.length,
        sums[4] + turn_y * found.direction + along_y * found.length,
        sums[5] + along,
        sums[6] + along_x,
        sums[7] + along_y,
        sums[8] + along * found.length,
    )


def spiral(count: int) -> np.ndarray:
    """(2, count) points that lie about 1 apart and fill a disc, from its centre outwards."""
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
    """The same log-likelihood ratio at many ``states`` (component, unknown, point), which share vector registers."""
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
