"""Odometry: how far a device went and turned, by its own wheels or steps.

Dead reckoning gives a path D, in a frame that is turned from the site's by a heading error θ. Between two samples,

    p' - p = (1 + s) exp(iθ) (D' - D) + noise        θ' - θ = b · seconds + k · turn + noise

where the scale s, the drift b and the error of turns k belong to the device. A compass also holds θ near 0.
"""

from collections.abc import Iterator

import numpy as np

from semikhorn_dist.evidence.kind import DEGREES, METRES
from semikhorn_dist.evidence.motion import COURSE_S, Nodes, steady_terms
from semikhorn_dist.evidence.terms import GAUSSIAN, Arrays, Entries, Noise, Term, Unknowns, side_by_side

X, Y, TURNED, TRAVELLED, HAS_COMPASS = COLUMNS = range(5)
"""The columns of dead reckoning: position in metres, radians turned and metres travelled since the first row, and
whether the device has a compass (1 or 0)."""
HEADINGS = {
    "forward": ("forward", "distance", "steplength", "speed", "velocity", "linearvelocity"),
    "turn": ("turn", "headingchange", "turnrate", "yawrate", "angularvelocity"),
    "heading": ("heading", "yaw"),
}
"""The accepted headings of each column of an odometry table, without units."""
RADIANS = {name: np.radians(degrees) for name, degrees in DEGREES.items()}
UNITS = {"forward": METRES, "turn": RADIANS, "heading": RADIANS}

_WAY = Noise(0.05, leeway=1.5, variety=0.5, first=0.3)
"""The position error of dead reckoning, in metres after one metre of travel."""
_HEADING = Noise(0.02, leeway=1.5, variety=0.5, first=0.1)
"""The heading error of dead reckoning, in radians after one second or one radian of turning."""
_COMPASS = Noise(0.3)
"""A compass's error, in radians. Indoors, steel bends the field so much, for about as long as a course is kept."""
_FLAWS = {"stride": Noise(0.1, GAUSSIAN), "heading drift": Noise(0.005), "turn error": Noise(0.05)}
"""The priors of the scale s, of the drift b in radians a second, and of the error of turns k."""
_CREEP = 0.01
"""A speed in metres a second that is added to the distance travelled, so that a standing device has noise too."""


def dead_reckoning(
    seconds: np.ndarray, forward_m: np.ndarray, turn_rad: np.ndarray, heading_rad: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """Integrate one device's odometry. Returns (time, one of ``COLUMNS``) ``at`` these times, NaN outside its span."""
    has_compass = np.isfinite(heading_rad)
    turned = np.nan_to_num(turn_rad).cumsum()
    if has_compass.any():
        errors = np.unwrap((heading_rad - turned)[has_compass])
        turned = turned + np.interp(seconds, seconds[has_compass], errors)
    # Each row's displacement points along the mean of the headings before and after it.
    ways = np.nan_to_num(forward_m) * np.exp(1j * (turned - np.diff(turned, prepend=turned[0]) / 2))
    columns = ways.real.cumsum(), ways.imag.cumsum(), turned, np.abs(ways).cumsum(), 0 * turned + has_compass.any()
    return np.column_stack([np.interp(at, seconds, each, np.nan, np.nan) for each in columns])


def odometry_unknowns(nodes: Nodes, reckoned: np.ndarray, positions: np.ndarray) -> Arrays:
    """Return the initial unknowns of odometry.

    The heading error starts at the rotation that best aligns each stretch of dead reckoning with the ``positions``.
    """
    headings, places, path = np.zeros(len(nodes)), positions[:, :2] @ [1, 1j], reckoned[:, :2] @ [1, 1j]
    for track in np.split(np.arange(len(nodes)), nodes.firsts[1:]):
        if len(own := track[reckoned[track, HAS_COMPASS] == 0]) > 1:
            seconds = nodes.seconds[own]
            starts, ends = (np.searchsorted(seconds, seconds + side * COURSE_S) for side in (-1, 1))

            def around(values: np.ndarray, starts: np.ndarray = starts, ends: np.ndarray = ends) -> np.ndarray:
                sums = np.append(0, values.cumsum())
                return (sums[ends] - sums[starts]) / (ends - starts)

            turns = around(places[own] * path[own].conj()) - around(places[own]) * around(path[own]).conj()
            # Where the device stands still, the rotation is interpolated from the stretches before and after.
            moves = np.abs(turns) >= np.abs(turns).mean() / 4
            headings[track] = np.interp(nodes.seconds[track], seconds[moves], np.unwrap(np.angle(turns[moves])))
    return {"heading": headings[:, None]} | {name: np.zeros((len(nodes), 1)) for name in _FLAWS}


def odometry_terms(nodes: Nodes, reckoned: np.ndarray, unknowns: Unknowns) -> Iterator[Term]:
    changes = np.diff(reckoned, axis=0)
    steps = nodes.steps[np.isfinite(changes[nodes.steps, X])]
    changes, gaps, columns = changes[steps], nodes.gaps[steps] + 1e-3, unknowns.columns
    positions, headings, runs = columns["position"][:, :2], columns["heading"], nodes.runs[steps]
    turned = (changes[:, :2] @ [1, 1j]) * np.exp(0.5j * (unknowns["heading"][steps] + unknowns["heading"][steps + 1]))[
        :, 0
    ]
    ways = turned * (1 + unknowns["stride"][steps, 0])
    entries: Entries = [
        (positions[steps + 1], 1),
        (positions[steps], -1),
        (columns["stride"][steps], -_plane(turned)),
        *((headings[ends], -_plane(0.5j * ways)) for ends in (steps, steps + 1)),
    ]
    errors = _plane(ways) - np.diff(unknowns["position"][:, :2], axis=0)[steps]
    yield Term("odometry", _WAY, errors, *side_by_side(entries), np.sqrt(changes[:, TRAVELLED] + _CREEP * gaps), runs)
    entries = [
        (headings[steps + 1], 1),
        (headings[steps], -1),
        (columns["heading drift"][steps], -gaps[:, None]),
        (columns["turn error"][steps], -changes[:, [TURNED]]),
    ]
    yield unknowns.linear("heading", _HEADING, entries, sizes=np.sqrt(gaps + np.abs(changes[:, TURNED])), groups=runs)
    led = reckoned[steps, HAS_COMPASS] > 0
    yield unknowns.linear("compass", _COMPASS, [(headings[steps[led]], 1)], sizes=np.sqrt(1 + COURSE_S / gaps[led]))
    for name, noise in _FLAWS.items():
        yield from steady_terms(nodes, unknowns, name, noise)


def _plane(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values.real, values.imag])
