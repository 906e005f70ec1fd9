"""Follow each track forwards and backwards in time.

First each sample's components are weighed by how well they join up with those of the samples before and after it.
Then a Kalman smoother with inertia runs through the estimates, and disregards those far off its course. How freely
devices turn, and how noisy the estimates really are, is found by maximum likelihood.
"""

from itertools import product

import numba
import numpy as np

from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.tracks import Tracks

_AGILITIES = 0.003 * 2.5 ** np.arange(8)
"""The change of velocity in one step, in units of the typical speed."""
_NOISE_FACTORS = (0.25, 0.5, 1.0, 2.0)
_ROBUST_ROUNDS = 4
_LASTING = 0.3
"""The share of an error's variance that goes on from sample to sample, and that no smoothing removes."""
_AT_BEST, _UNDECIDED = 0.4, 0.4
_LAG, _LONGEST_ERROR = 5, 100
_SURPRISE, _LEAP = 12.0, 3.0


def follow_tracks(tracks: Tracks, belief: Belief, stiffness: float = 1.0, as_prior: bool = False) -> Belief:
    """``stiffness`` multiplies the inertia. A belief ``as_prior`` is wide enough to start a new search from."""
    ordered, gaps = belief[tracks.order], np.where(tracks.linked, tracks.gaps / tracks.step, np.inf)
    points = ordered.positions @ [1, 1j]
    lag = min(_LAG, len(points) - 1)
    spans = np.convolve(gaps.clip(max=1e9), np.ones(lag), "valid")
    moves = (np.abs(points[lag:] - points[:-lag]) / spans)[spans <= max(1e8, spans.min())]
    speed = float(np.quantile(moves, 0.6)) + 1e-6
    weights = _join_up(ordered.points @ [1, 1j], ordered.weights, ordered.widths, speed * gaps)
    # A stretch that is in doubt throughout may join up well at the wrong place.
    undecided = _UNDECIDED * _dead_reckoning(ordered.doubt, speed * gaps)
    ordered = Belief(ordered.points, weights, ordered.widths)
    points, variances = ordered.positions @ [1, 1j], ordered.doubt**2 / 2
    # An error lasts about as long as it takes to walk its length, so those who share it count as one.
    lasts = (ordered.doubt / speed).clip(1, _LONGEST_ERROR)
    variances, own = variances * lasts / np.median(lasts), variances

    def likelihood(setting: tuple[float, float]) -> float:
        return _smooth(points, variances * setting[1] ** 2, gaps, speed, setting[0] * speed, False)[0]

    agility, factor = max(product(_AGILITIES, _NOISE_FACTORS), key=likelihood)
    trusted = expected = variances * factor**2
    for _ in range(_ROBUST_ROUNDS):
        _, course, unsure = _smooth(points, trusted, gaps, speed, agility * speed / stiffness, True)
        trusted = expected * np.maximum(1, (2 + np.abs(points - course) ** 2 / (expected + speed**2 / 16)) / 4)
    lasting = _smooth(points, np.maximum(trusted, own * lasts), gaps, speed, agility * speed, True)[2]
    widths = np.sqrt(np.maximum(unsure, lasting) + _LASTING * np.minimum(own, 4 * lasting))
    # The longer an error lasts, the less of it smoothing takes away.
    kept = 1 - _AT_BEST / (1 + ordered.doubt / (2 * _LAG * speed))
    widths = np.max([widths, undecided, _dead_reckoning(kept * np.sqrt(own), speed * gaps)], axis=0)
    widths = np.hypot(widths, speed) if as_prior else widths
    found = Belief(np.column_stack([course.real, course.imag])[:, None], np.ones((len(course), 1)), widths[:, None])
    return found[np.argsort(tracks.order)]


def _dead_reckoning(widths: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Each sample's width, or that of a surer one of its track and the drift on the way from there."""
    drift = np.append(0, strides.clip(max=1e3).cumsum())
    forwards = np.minimum.accumulate(widths - drift) + drift
    return np.minimum(forwards, np.minimum.accumulate((widths + drift)[::-1])[::-1] - drift)


@numba.njit(cache=True, error_model="numpy")
def _join_up(points: np.ndarray, weights: np.ndarray, widths: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """The forward-backward algorithm over the components, with heavy-tailed steps."""
    count, size = weights.shape
    messages = np.ones((2, count, size))
    for way in range(2):
        for n in range(1, count):
            i, before = (n, n - 1) if way == 0 else (count - 1 - n, count - n)
            stride, total = strides[min(i, before)], 1e-300
            if np.isinf(stride):
                continue
            for a in range(size):
                chance = 1e-300
                for b in range(size):
                    variance, move = (
                        stride**2 + widths[i, a] ** 2 + widths[before, b] ** 2,
                        points[i, a] - points[before, b],
                    )
                    fit = 1 / (variance * (1 + (move.real**2 + move.imag**2) / (4 * variance)) ** 3)
                    chance += weights[before, b] * messages[way, before, b] * fit
                messages[way, i, a] = chance
                total += chance
            for a in range(size):
                messages[way, i, a] /= total
    for i in range(count):
        total = 0.0
        for a in range(size):
            messages[0, i, a] = weights[i, a] * messages[0, i, a] * messages[1, i, a] + 1e-300
            total += messages[0, i, a]
        for a in range(size):
            messages[0, i, a] /= total
    return messages[0]


@numba.njit(cache=True, error_model="numpy")
def _smooth(
    points: np.ndarray, variances: np.ndarray, gaps: np.ndarray, speed: float, agility: float, backwards: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The robust log-likelihood, the course and its variance, by the Rauch-Tung-Striebel smoother.

    The state is a position and a velocity, each a complex number, with the covariance (pp, pv, vv).
    """
    count, value = len(points), 0.0
    states, ahead = np.empty((count, 2), np.complex128), np.empty((count, 2), np.complex128)
    spreads, foreseen = np.empty((count, 3)), np.empty((count, 3))
    p, v, pp, pv, vv = 0j, 0j, 0.0, 0.0, 0.0
    for i in range(count):
        if i == 0 or np.isinf(gaps[i - 1]):
            p, v, pp, pv, vv = points[i], 0j, variances[i], 0.0, speed**2
        else:
            t, q = gaps[i - 1], agility**2
            p, pp, pv, vv = (
                p + t * v,
                pp + 2 * t * pv + t * t * vv + q * t**3 / 3,
                pv + t * vv + q * t * t / 2,
                vv + q * t,
            )
            ahead[i, 0], ahead[i, 1], foreseen[i, 0], foreseen[i, 1], foreseen[i, 2] = p, v, pp, pv, vv
            off, total = points[i] - p, pp + variances[i]
            square = (off.real**2 + off.imag**2) / total
            value -= np.log(total) + 3 * np.log1p(square / 4)
            if square > _SURPRISE and abs(off) < _LEAP * speed * t:
                # A sharp turn or a halt.
                turn = (off.real**2 + off.imag**2) / _SURPRISE * 2
                pp, pv, vv = pp + turn, pv + turn / t, vv + turn / t**2
                foreseen[i, 0], foreseen[i, 1], foreseen[i, 2], square = pp, pv, vv, 0.0
            total = pp + variances[i] * max(1.0, square / _SURPRISE)
            p, v = p + pp / total * off, v + pv / total * off
            pp, pv, vv = pp - pp * pp / total, pv - pp * pv / total, vv - pv * pv / total
        states[i, 0], states[i, 1], spreads[i, 0], spreads[i, 1], spreads[i, 2] = p, v, pp, pv, vv
    for i in range(count - 2 if backwards else -1, -1, -1):
        t = gaps[i]
        if not np.isinf(t):
            pp, pv, vv = spreads[i, 0], spreads[i, 1], spreads[i, 2]
            fp, fm, fv = foreseen[i + 1, 0], foreseen[i + 1, 1], foreseen[i + 1, 2]
            determinant = fp * fv - fm * fm
            a, b = ((pp + t * pv) * fv - pv * fm) / determinant, (pv * fp - (pp + t * pv) * fm) / determinant
            c, d = ((pv + t * vv) * fv - vv * fm) / determinant, (vv * fp - (pv + t * vv) * fm) / determinant
            dp, dv = states[i + 1, 0] - ahead[i + 1, 0], states[i + 1, 1] - ahead[i + 1, 1]
            states[i, 0], states[i, 1] = states[i, 0] + a * dp + b * dv, states[i, 1] + c * dp + d * dv
            ep, em, ev = spreads[i + 1, 0] - fp, spreads[i + 1, 1] - fm, spreads[i + 1, 2] - fv
            spreads[i, 0] = max(pp + a * a * ep + 2 * a * b * em + b * b * ev, 0.0)
            spreads[i, 1] = pv + a * c * ep + (a * d + b * c) * em + b * d * ev
            spreads[i, 2] = vv + c * c * ep + 2 * c * d * em + d * d * ev
    return value, states[:, 0].copy(), spreads[:, 0].copy()
