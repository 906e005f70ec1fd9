"""The compiled search for the position and the clocks under which sources best explain a sample's paths.

Each source in sight adds a narrow ridge to the likelihood, or a spot if the path has both a direction and a length.
A path that fits none costs nothing, so blocked links do no harm. Errors follow Student's t with two degrees of freedom.
"""

import numba
import numpy as np

from semikhorn_dist.solver.auto.geometry.sources import observe_one, wrap_one

FIX = np.dtype([(name, "f8") for name in ("x", "y", "evidence", "width")])
_TERMS = ("direction", "length", "direction_variance", "length_variance", "strength", "vote", "density")
_PULLS = ("direction_pull", "length_pull", "direction_off", "length_off", "turn_x", "turn_y", "along_x", "along_y")
_MATCH = np.dtype(
    [(name, "i8") for name in ("path", "source", "own", "clock")] + [(n, "f8") for n in (*_TERMS, *_PULLS)]
)
"""A path, and a source that may explain it."""
_CLOCK = np.dtype([(name, "f8") for name in ("time", "start", "lean_x", "lean_y", "tt", "tx", "ty", "pull")])
_PEAK = 0.354
"""Of the density of an error of unit scale."""
_LATE = 3.0
"""Echoes that are not resolved can only make a path seem longer, so errors reach this much further that way."""
_BEHIND = 0.1
"""What an echo counts for where it would be shorter than the direct way: at a sample's image behind the wall."""
_SEARCH_POINTS = 16
_STEPS = 8
_BINS = 256
_BINS_A_SPAN = 64


@numba.njit(parallel=True, cache=True, error_model="numpy")
def fix(
    points: np.ndarray,
    widths: np.ndarray,
    places: np.ndarray,
    paths: np.ndarray,
    sources: np.ndarray,
    sight: np.ndarray,
    clutter: np.ndarray,
    groups: np.ndarray,
    span: float,
    fixes: np.ndarray,
    times: np.ndarray,
) -> None:
    """Fill in the best fit near each (sample, component), and its (sample, component, clock) ``times``.

    ``sight`` is (place, source, 2) and ``clutter`` (station, 2): how many paths a source explains, and how many
    nothing does, among the strongest of a link and among the others. Unexplained lengths spread over ``span``.
    """
    for i in numba.prange(len(points)):
        matches, clocks = np.empty(len(sources) * paths.shape[2], _MATCH), np.empty(times.shape[2], _CLOCK)
        votes = np.empty(_BINS)
        for k in range(widths.shape[1]):
            x, y, width = points[i, k, 0], points[i, k, 1], widths[i, k]
            if width <= 0:
                continue
            count, missed = _match(x, y, width, paths[i], sources, sight[places[i, k]], clutter, groups, matches)
            reach = max(width, span / _BINS_A_SPAN)
            count = _set_clocks(matches[:count], clocks, reach, span, votes)
            _climb(x, y, width, reach, span, matches[:count], sources, clocks, fixes[i, k])
            fixes[i, k]["evidence"] -= missed
            for c in range(len(clocks)):
                times[i, k, c] = clocks[c].time if clocks[c].tt > 0 else np.nan


@numba.njit(cache=True, error_model="numpy")
def _match(
    x: float,
    y: float,
    width: float,
    paths: np.ndarray,
    sources: np.ndarray,
    sight: np.ndarray,
    clutter: np.ndarray,
    groups: np.ndarray,
    matches: np.ndarray,
) -> tuple[int, float]:
    """List, path by path, the sources whose direction could fit near (x, y), and count those expected in sight."""
    count, expected, first, seen = 0, 0.0, 0, np.empty((len(sources), 3))
    while first < len(sources):
        station, last = sources[first].station, first
        while last < len(sources) and sources[last].station == station:
            direction, turn_x, turn_y, length, _, _ = observe_one(sources[last], x, y)
            seen[last, 0], seen[last, 1], seen[last, 2] = direction, width * np.sqrt(turn_x**2 + turn_y**2), length
            expected += (sight[last, 0] + sight[last, 1]) * (paths[station, 0].share > 0)
            last += 1
        for slot in range(paths.shape[1]):
            path, rank = paths[station, slot], min(slot, 1)
            for s in range(first, last if path.share > 0 else first):
                source, off = sources[s], wrap_one(path.direction - seen[s, 0])
                variance = source.direction_noise**2 + path.direction_variance
                if abs(off) >= 4 * seen[s, 1] + 8 * source.direction_noise + 2 * np.sqrt(path.direction_variance):
                    continue
                match = matches[count]
                match.path, match.source, match.clock = station * paths.shape[1] + slot, s, groups[station]
                match.own, match.direction, match.direction_variance = first, path.direction, variance
                match.length, match.length_variance = path.length, source.length_noise**2 + path.length_variance
                match.length_off, match.strength = path.length - seen[s, 2], sight[s, rank] / clutter[station, rank]
                match.vote = match.strength
                if not np.isnan(off):
                    variance += seen[s, 1] ** 2
                    match.vote *= 2 * _PEAK * variance / (variance + off * off / 2) ** 1.5
                count += 1
        first = last
    return count, expected


@numba.njit(cache=True, error_model="numpy")
def _set_clocks(matches: np.ndarray, clocks: np.ndarray, reach: float, span: float, votes: np.ndarray) -> int:
    """Set each clock to the time that most matches agree on, and keep only the matches near it."""
    kept = 0
    for c in range(len(clocks)):
        clocks[c].time = np.nan
    for first in range(len(matches)):
        c = matches[first].clock
        if np.isnan(matches[first].length) or not np.isnan(clocks[c].time):
            continue
        votes[:] = 0
        for match in matches[first:]:
            if match.clock == c:
                match.vote = np.log1p(0.2 * match.vote * span / np.sqrt(reach**2 + match.length_variance))
                place = int(np.floor(match.length_off / reach))
                votes[(place - 1) % _BINS] += 0.6 * match.vote
                votes[place % _BINS] += match.vote
                votes[(place + 1) % _BINS] += 0.6 * match.vote
        best = -1.0
        for match in matches[first:]:
            if match.clock == c:
                tally = votes[int(np.floor(match.length_off / reach)) % _BINS] + match.vote
                if tally > best:
                    best, clocks[c].time = tally, match.length_off
    for m in range(len(matches)):
        match = matches[m]
        late = match.length_off - clocks[match.clock].time
        # The vote is about the most that a match can add, and that falls off with its error.
        if not late * late > (reach * reach + match.length_variance) * (6 + 8 * match.vote) * match.vote:
            matches[kept] = match
            kept += 1
    return kept


@numba.njit(cache=True, error_model="numpy")
def _climb(
    x0: float,
    y0: float,
    width: float,
    reach: float,
    span: float,
    matches: np.ndarray,
    sources: np.ndarray,
    clocks: np.ndarray,
    found: np.void,
) -> None:
    """Search a spiral on the blurred likelihood, then climb from its best point as the blur shrinks."""
    precision, best, x, y = 1 / width**2, -1e30, x0, y0
    # Near the start, each clock makes up for the mean change in its paths' lengths.
    _weigh(x, y, width, reach, span, matches, sources, clocks)
    _normal_equations(matches, clocks)
    for clock in clocks:
        stiffness = clock.tt + 1e-30
        clock.start, clock.lean_x, clock.lean_y = (
            clock.time + clock.pull / stiffness,
            clock.tx / stiffness,
            clock.ty / stiffness,
        )
    for k in range(_SEARCH_POINTS + 1):
        radius = 0.6 * width * np.sqrt(k)
        sx, sy = (x0 + radius * np.cos(2.4 * k), y0 + radius * np.sin(2.4 * k)) if k < _SEARCH_POINTS else (x, y)
        for clock in clocks:
            clock.time = clock.start - clock.lean_x * (sx - x0) - clock.lean_y * (sy - y0)
        if k < _SEARCH_POINTS:
            value = _weigh(sx, sy, 0.4 * width, 0.5 * reach, span, matches, sources, clocks) - precision * radius**2 / 2
            if value > best:
                best, x, y = value, sx, sy
    for step in range(_STEPS):
        blur = 0.4 ** (step + 1) if step < _STEPS - 2 else 0.0
        value = _weigh(x, y, blur * width, blur * reach, span, matches, sources, clocks)
        xx, xy, yy, gx, gy = _normal_equations(matches, clocks)
        xx, yy, gx, gy = xx + precision, yy + precision, gx + precision * (x0 - x), gy + precision * (y0 - y)
        determinant = max(xx * yy - xy * xy, precision**2)
        dx, dy = (yy * gx - xy * gy) / determinant, (xx * gy - xy * gx) / determinant
        x, y = x + dx, y + dy
        for clock in clocks:
            clock.time += (clock.pull - clock.tx * dx - clock.ty * dy) / (clock.tt + 1e-30)
    # Laplace's approximation of the integral over the component and the clocks.
    value -= precision * ((x - x0) ** 2 + (y - y0) ** 2) / 2 + np.log(determinant / precision**2) / 2
    for clock in clocks:
        value -= np.log1p(clock.tt * span**2 / (2 * np.pi)) / 2
    found["x"], found["y"], found["evidence"], found["width"] = x, y, value, np.sqrt((xx + yy) / determinant / 2)


@numba.njit(cache=True, error_model="numpy")
def _weigh(
    x: float,
    y: float,
    blur: float,
    length_blur: float,
    span: float,
    matches: np.ndarray,
    sources: np.ndarray,
    clocks: np.ndarray,
) -> float:
    """The log-likelihood ratio against clutter. Each match is left with its errors, and how hard they pull."""
    value, product, ratio, first, direct = 0.0, 1.0, 1.0, 0, 0.0
    for m in range(len(matches)):
        match = matches[m]
        direction, match.turn_x, match.turn_y, length, match.along_x, match.along_y = observe_one(
            sources[match.source], x, y
        )
        density, match.direction_pull, match.length_pull, match.direction_off, match.length_off = (
            match.strength,
            0,
            0,
            0,
            0,
        )
        if not np.isnan(match.direction):
            match.direction_off = wrap_one(match.direction - direction)
            variance = match.direction_variance + blur**2 * (match.turn_x**2 + match.turn_y**2)
            inverse = 1 / (variance + match.direction_off**2 / 2)
            density, match.direction_pull = density * 2 * _PEAK * variance * inverse * np.sqrt(inverse), 1.5 * inverse
        if not np.isnan(match.length):
            match.length_off = match.length - length - clocks[match.clock].time
            variance = match.length_variance * (_LATE**2 if match.length_off > 0 else 1.0) + length_blur**2
            inverse = 1 / (variance + match.length_off**2 / 2)
            peak = _PEAK * np.sqrt(variance / (match.length_variance * _LATE + length_blur**2))
            density, match.length_pull = density * span * peak * variance * inverse * np.sqrt(inverse), 1.5 * inverse
        if m == 0 or matches[m - 1].own != match.own:
            direct = observe_one(sources[match.own], x, y)[3] - blur - sources[match.own].length_noise
        match.density = density * _BEHIND if length < direct else density
        ratio += match.density
        if m + 1 == len(matches) or matches[m + 1].path != match.path:
            for rival in range(first, m + 1):
                matches[rival].density /= ratio
            product, ratio, first = product * ratio, 1.0, m + 1
            if product > 1e200:
                value, product = value + np.log(product), 1.0
    return value + np.log(product)


@numba.njit(cache=True, error_model="numpy")
def _normal_equations(matches: np.ndarray, clocks: np.ndarray) -> tuple[float, float, float, float, float]:
    """The Gauss-Newton matrix (xx, xy, yy) and the gradient of the position, with the clocks eliminated."""
    xx = xy = yy = gx = gy = 0.0
    for clock in clocks:
        clock.tt = clock.tx = clock.ty = clock.pull = 0.0
    for match in matches:
        turn, along, clock = (
            match.density * match.direction_pull,
            match.density * match.length_pull,
            clocks[match.clock],
        )
        xx += turn * match.turn_x**2 + along * match.along_x**2
        xy += turn * match.turn_x * match.turn_y + along * match.along_x * match.along_y
        yy += turn * match.turn_y**2 + along * match.along_y**2
        gx += turn * match.turn_x * match.direction_off + along * match.along_x * match.length_off
        gy += turn * match.turn_y * match.direction_off + along * match.along_y * match.length_off
        clock.tt, clock.pull = clock.tt + along, clock.pull + along * match.length_off
        clock.tx, clock.ty = clock.tx + along * match.along_x, clock.ty + along * match.along_y
    for clock in clocks:
        if clock.tt > 0:
            lean_x, lean_y = clock.tx / clock.tt, clock.ty / clock.tt
            xx, xy, yy = xx - lean_x * clock.tx, xy - lean_x * clock.ty, yy - lean_y * clock.ty
            gx, gy = gx - lean_x * clock.pull, gy - lean_y * clock.pull
    return xx, xy, yy, gx, gy
