"""Find a station's sources by RANSAC, among paths from points whose place is known.

Three directions fix a source by resection, and two lengths as the crossing of circles. The best guesses are refined,
and one is kept if it explains more paths than chance would.
"""

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.solver.auto.geometry.ransac import SIGHTING, merits, misfits, refine
from semikhorn_dist.solver.auto.geometry.scene import Points
from semikhorn_dist.solver.auto.geometry.sources import (
    HIGH,
    TYPICAL_HEIGHT,
    Records,
    is_aimed,
    join,
    make_sources,
    observe,
    spacing,
    wrap,
)

FEWEST_POINTS = 6
_GUESSES = 300
_REFINED = 16
_BATCHES = 2
_FIXED = 1e14
_FIRST_NOISE = 3e-4
_POSE_FAVOUR = 0.5
"""A given pose is taken if it has this share of the merit of the best that can be found."""
_PRICE = 35.0
"""Of a source's parameters and of the search for them, in nats."""


def sightings(points: Points, station: int, wanted: np.ndarray) -> Records:
    """The paths of the (point, path) mask ``wanted``."""
    point, slot = np.nonzero(wanted)
    paths = points.paths[point, station, slot]
    found: Records = np.empty(len(point), SIGHTING).view(np.recarray)
    for name in paths.dtype.names or ():
        found[name] = paths[name]
    found.x, found.y = points.positions[point].T
    found.doubt, found.length = points.doubts[point], paths.length - points.times[point, station]
    found.clutter = _density(found.direction, 0.05, 2.0) * _density(found.length, 0.1, 10.0)
    return found[np.isfinite(found.direction) | np.isfinite(found.length)]


def find_station(paths: Records, calibrated: bool, pose: np.ndarray, rng: np.random.Generator) -> Records:
    """The station itself, if any source accounts for many of these first arrivals by their directions.

    ``pose`` holds x, y and the facing as far as they are known.
    """
    if len(paths) < FEWEST_POINTS:
        return make_sources(0)
    # Even an array that needs no calibration may have a phase that grows along it.
    shifts = np.where(np.arange(4 * _GUESSES) < calibrated * 2 * _GUESSES, 0, rng.uniform(-1, 1, 4 * _GUESSES))
    guesses = _resect(paths[_alike(paths, 0.5, len(shifts), rng)], 1.0, shifts, rng)
    guesses.height, guesses.direction_noise, guesses.length_noise = TYPICAL_HEIGHT, _FIRST_NOISE, 1.0
    guesses.height[::2] = HIGH
    found, merit = _best_station(guesses, paths, calibrated, False)
    if np.isfinite(pose[:2]).all():
        turn = pose[2] + rng.choice([-1, 1], len(guesses)) * np.pi / 2
        turn = np.where(np.isnan(turn), rng.uniform(-np.pi, np.pi, len(turn)), turn)
        guesses.x, guesses.y, guesses.axis_x, guesses.axis_y = *pose[:2], np.cos(turn), np.sin(turn)
        posed, posed_merit = _best_station(guesses, paths, calibrated, True)
        if posed_merit > _POSE_FAVOUR * merit:
            return posed
    return found if merit > _PRICE / 2 else found[:0]


def find_by_length(own: Records, paths: Records, best: Records, rng: np.random.Generator) -> Records:
    """A source that explains these first arrivals far better than ``own``, with the noise of the ``best`` station."""
    paths = paths[np.isfinite(paths.length)]
    if len(paths) < 2 * FEWEST_POINTS:
        return make_sources(0)
    triples = paths[_alike(paths, 0.5, 2 * _GUESSES, rng)]
    # The lengths give the place. The cable's delay, and the shift of the directions, follow from it.
    template = join([own])[0]
    template.delay = paths.length.min() - 1
    guesses = join(*(_cross(triples, template, side, True, rng) for side in (-1, 1)))
    first, turn = np.tile(triples[:, 0], 2).view(np.recarray), rng.uniform(-np.pi, np.pi, len(guesses))
    guesses.axis_x, guesses.axis_y = spacing(own) * np.cos(turn), spacing(own) * np.sin(turn)
    guesses.station, guesses.height, guesses.delay, guesses.shift = (
        own.station,
        best.height,
        guesses.delay + template.delay,
        0,
    )
    guesses.shift = np.nan_to_num(wrap(first.direction - observe(guesses, first.x, first.y)[0]))
    guesses.direction_noise, guesses.length_noise = best.direction_noise, best.length_noise
    guesses = guesses[np.argsort(-merits(guesses, paths, 4.0), kind="stable")[:_REFINED]]
    refine(guesses, paths, 8.0, np.tile([1, 1, TYPICAL_HEIGHT**-2, 1, 1, 1, 1, _FIXED / 1e4], (len(guesses), 1)))
    merit = merits(guesses, paths, 1.5)
    return guesses[[merit.argmax()] if merit.max() > _PRICE + max(0, merits(join([own]), paths, 1.0)[0]) else []]


def _best_station(guesses: Records, paths: Records, calibrated: bool, posed: bool) -> tuple[Records, float]:
    order = np.argsort(-merits(guesses, paths, 100.0), kind="stable")
    plain = guesses.shift[order] == 0
    guesses = guesses[np.tile(np.concatenate([order[plain][:_REFINED], order[~plain][:_REFINED]]), 2)]
    # Each is refined twice: at half a wavelength, and with any spacing.
    is_odd, is_shifted = np.arange(len(guesses)) >= len(guesses) // 2, guesses.shift != 0
    stiffness = np.tile([1, 1, TYPICAL_HEIGHT**-2, 1, 1, 1, _FIXED, _FIXED / 1e4], (len(guesses), 1))
    stiffness[is_odd, 7], stiffness[~is_shifted, 5], stiffness[:, :2] = 1e3, _FIXED, _FIXED if posed else 1
    refine(guesses, paths, 200.0, stiffness)
    scales = 2.0 ** np.arange(9)
    merit = np.array([merits(guesses, paths, scale) for scale in scales])
    # A shift or an odd spacing has to earn its place: either can stand in for the station's distance.
    merit -= (calibrated * is_shifted + 1.0 * is_odd) * (5 + 0.15 * merit.clip(0))
    scale, best = np.unravel_index(merit.argmax(), merit.shape)
    guesses.direction_noise *= scales[scale]
    return guesses[[best]], float(merit.max())


def find_images(own: Records, paths: Records, most: int, rng: np.random.Generator) -> Records:
    """At most ``most`` virtual anchors of the station whose own source is given."""
    found = make_sources(0)
    for _ in range(_BATCHES):
        if len(found) >= most or len(paths) < 2 * FEWEST_POINTS:
            break
        guesses, before = _promising(_guess_images(own, paths, rng), paths), len(found)
        stiffness = np.tile([1, 1, TYPICAL_HEIGHT**-2, 1, 1, _FIXED, _FIXED, _FIXED / 1e4], (len(guesses), 1))
        stiffness[~is_aimed(guesses), 3:7] = _FIXED, _FIXED, 1, 1
        refine(guesses, paths, _tolerance(own), stiffness)
        while len(guesses) and len(found) < most and len(paths) >= FEWEST_POINTS:
            scales = np.array([1.0, 2.0, 4.0])
            merit = np.array([merits(guesses, paths, scale) for scale in scales]) - _PRICE
            scale, best = np.unravel_index(merit.argmax(), merit.shape)
            if merit.max() <= 0:
                break
            source = guesses[[best]]
            source.direction_noise *= scales[scale]
            source.length_noise *= scales[scale]
            found, paths = join(found, source), paths[misfits(source, paths, 1.0) > 25]
            guesses = guesses[(merit.max(axis=0) > 0) & (np.arange(len(guesses)) != best)]
        if len(found) == before:
            break
    return found


def _tolerance(own: Records) -> float:
    """How many times the station's own noise a fresh guess may be off."""
    return float(np.clip(0.01 / own.direction_noise, 4, 100)) if is_aimed(own) else 4.0


def _guess_images(own: Records, paths: Records, rng: np.random.Generator) -> Records:
    triples = paths[_alike(paths, 0.01, _GUESSES, rng)]
    timed = np.isfinite(triples.length[:, :2]).all(axis=1)
    guesses = join(
        _resect(triples[~timed & np.isfinite(triples.direction[:, 0])], spacing(own), own.shift, rng),
        *(_cross(triples[timed], own, side, edges, rng) for side in (-1, 1) for edges in (False, True)),
    )
    for name in ("station", "height", "direction_noise", "length_noise"):
        guesses[name] = own[name]
    guesses.delay += own.delay
    return guesses


def _promising(guesses: Records, paths: Records) -> Records:
    """The best guesses, each for paths of its own, so that one strong source does not fill the list."""
    chosen, taken = list[int](), np.zeros(len(paths), bool)
    tolerance = _tolerance(guesses[0]) / 2 if len(guesses) else 1.0
    for guess in np.argsort(-merits(guesses, paths[:: 1 + len(paths) // 1500].copy(), tolerance), kind="stable")[
        : 10 * _REFINED
    ]:
        fits = misfits(guesses[[guess]], paths, tolerance) < 4
        if (fits & taken).sum() < 0.6 * fits.sum():
            chosen.append(guess)
            taken |= fits
        if len(chosen) == _REFINED:
            break
    return guesses[chosen]


def _alike(paths: Records, share: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, 3) paths: a first, and two from the ``share`` of the paths that is most like it."""
    columns = [paths.x, paths.y, 2 * paths.direction, 0.7 * paths.length, 0.03 * np.log(paths.share)]
    likeness, first = np.nan_to_num(np.column_stack(columns), nan=-9.0), rng.integers(len(paths), size=count)
    pool = min(len(paths), max(12, int(share * len(paths))))
    alike = KDTree(likeness).query(likeness[first], pool)[1]
    return np.column_stack([first, np.take_along_axis(alike, rng.integers(1, pool, (count, 2)), axis=1)])


def _resect(triples: Records, size: float, shift: float | np.ndarray, rng: np.random.Generator) -> Records:
    """The level sources that see (guess, 3) points in their directions."""
    cosines = ((triples.direction - np.reshape(shift, (-1, 1)) + 1) % 2 - 1) / (size + 1e-12)
    # A linear array cannot tell front from back, so either sign of the angle may be right.
    back = np.exp(-1j * np.arccos(cosines.clip(-1, 1)) * rng.choice([-1, 1], (len(triples), 1)))
    # With the turn c = exp(-j azimuth) and the place s, Im((point - s) c exp(-j angle)) = 0 is linear in c, sc.
    points = triples.x + 1j * triples.y
    turned = points * back
    solution = np.linalg.svd(np.stack([turned.imag, turned.real, -back.imag, -back.real], axis=-1))[2][:, -1]
    turn, moved = solution[:, :2] @ [1, 1j] + 1e-9, solution[:, 2:] @ [1, 1j]
    place = moved / turn
    ahead = ((points - place[:, None]) * back * turn[:, None]).real.sum(axis=1) > 0
    axis = size * np.where(ahead, turn, -turn).conj() / np.abs(turn)
    return make_sources(len(place), x=place.real, y=place.imag, axis_x=axis.real, axis_y=axis.imag, shift=shift)


def _cross(triples: Records, own: Records, side: int, edges: bool, rng: np.random.Generator) -> Records:
    """The sources on one ``side`` of the first two points, at their lengths. ``edges`` take a part of the way."""
    points, lengths = (triples.x + 1j * triples.y)[:, :2], triples.length[:, :2] - own.delay
    detour = edges * rng.random(len(points)) * lengths.min(axis=1)
    squares = (np.square(lengths - detour[:, None]) - own.height**2).clip(0)
    base = points[:, 1] - points[:, 0] + 1e-9
    along = (squares[:, 0] - squares[:, 1] + np.abs(base) ** 2) / (2 * np.abs(base))
    place = points[:, 0] + base / np.abs(base) * (along + 1j * side * np.sqrt((squares[:, 0] - along**2).clip(0)))
    sources = make_sources(len(place), x=place.real, y=place.imag, shift=own.shift, delay=detour)
    if edges:
        sources.shift = np.nan_to_num(triples.direction[:, 0])
    elif is_aimed(own):
        ground = np.sqrt(squares[:, :1]) / lengths[:, :1] + 1e-9
        angles = np.arccos((((triples.direction[:, :2] - own.shift + 1) % 2 - 1) / spacing(own) / ground).clip(-1, 1))
        bearings = np.exp(1j * np.angle(points - place[:, None]))
        # Of the two ways that the array can face, the right one is the same for both points.
        left, right = ((bearings * np.exp(sign * 1j * angles)).mean(axis=1) for sign in (-1, 1))
        axis = spacing(own) * np.exp(1j * np.angle(np.where(np.abs(left) > np.abs(right), left, right)))
        sources.axis_x, sources.axis_y = axis.real, axis.imag
    return sources


def _density(values: np.ndarray, width: float, widest: float) -> np.ndarray:
    """Of the known values around each, and at least that of an even spread; 1 for an unknown value."""
    ordered = np.sort(values[np.isfinite(values)])
    near = np.searchsorted(ordered, values + width) - np.searchsorted(ordered, values - width)
    return np.where(np.isnan(values), 1, np.maximum(1 / widest, (near - 1) / (2 * width * max(1, len(ordered)))))
