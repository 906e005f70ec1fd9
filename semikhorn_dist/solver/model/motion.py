"""How devices move, and how the errors of their fixes last: a linear Gaussian model, and its Kalman smoother.

Over a gap t, the position p, the velocity v and the lasting error b of a fix z go as

    p' = p + t v + noise        v' = v + noise        b' = ρ b + √(1 - ρ²) · noise
    z = p + M b + √fresh · L · noise

The noise of p and v is that of a white acceleration. L Lᵀ is the fix's own covariance, b has unit variance, and M
changes slowly.
Smoothing averages the fresh error away, but the lasting one only over the time that it takes to fade.
"""

import numpy as np

from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.solver.model.belief import Belief

_STATES = 6
_DIFFUSE = 1e4
"""The variance of a track's first position, in variances of its first fix."""


@kernel(error_model="numpy")
def smooth(
    fixes: np.ndarray,
    whiten: np.ndarray,
    fresh: np.ndarray,
    lasting: np.ndarray,
    gaps: np.ndarray,
    fading: np.ndarray,
    accelerations: np.ndarray,
    speed: float,
    backwards: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The robust log-likelihood of the fixes, the (fix, 6) states and the covariances of the positions.

    ``whiten`` is each fix's L⁻¹, and ``lasting`` its L⁻¹ M. ``gaps``, ``fading`` (ρ) and ``accelerations`` (variances)
    lead from each fix to the next; an infinite gap starts a new track. The backward pass is the modified
    Bryson-Frazier smoother.
    """
    count, value = len(fixes), 0.0
    states, rows = np.empty((count, _STATES)), np.empty((count, _STATES, _STATES))
    gains, innovations = np.empty((count, 2, _STATES)), np.empty((count, 2, 2))
    state, covariance, row = np.zeros((_STATES, 1)), np.zeros((_STATES, _STATES)), np.zeros(_STATES)
    for i in range(count):
        if i == 0 or np.isinf(gaps[i - 1]):
            state[:], covariance[:] = 0, 0
            for a in range(2):
                state[a, 0], covariance[2 + a, 2 + a], covariance[4 + a, 4 + a] = fixes[i, a], speed**2, 1
                covariance[a, a] = _DIFFUSE / min(whiten[i, 0, 0], whiten[i, 1, 1]) ** 2
        else:
            _predict(state, covariance, gaps[i - 1], fading[i - 1], accelerations[i - 1])
        square = 0.0
        for a in range(2):
            _measurement(whiten, lasting, i, a, row)
            error, variance = row[0] * fixes[i, 0] + row[1] * fixes[i, 1], fresh[i]
            for j in range(_STATES):
                gains[i, a, j] = 0
                for k in range(_STATES):
                    gains[i, a, j] += covariance[j, k] * row[k]
                error, variance = error - row[j] * state[j, 0], variance + row[j] * gains[i, a, j]
            for j in range(_STATES):
                state[j, 0] += gains[i, a, j] * (error / variance)
                for k in range(_STATES):
                    covariance[j, k] -= gains[i, a, j] * gains[i, a, k] * (1 / variance)
            innovations[i, a, 0], innovations[i, a, 1] = error, variance
            square += error * error / variance
        value -= np.log(innovations[i, 0, 1] * innovations[i, 1, 1] * (1 + square / 4) ** 6) / 2
        for j in range(_STATES):
            states[i, j] = state[j, 0]
            for k in range(_STATES):
                rows[i, j, k] = covariance[j, k]
    if backwards:
        _backwards(states, rows, gains, innovations, whiten, lasting, gaps, fading)
    return value, states, rows[:, :2, :2].copy()


@kernel(error_model="numpy")
def _measurement(whiten: np.ndarray, lasting: np.ndarray, fix: int, axis: int, row: np.ndarray) -> None:
    """One coordinate of the whitened fix, as a linear function of the state."""
    for a in range(2):
        row[a], row[4 + a] = whiten[fix, axis, a], lasting[fix, axis, a]


@kernel(error_model="numpy")
def _advance(values: np.ndarray, gap: float, fading: float, back: bool) -> None:
    """Multiply (state, column) values by the transition, or ``back`` by its transpose."""
    to, source = (2, 0) if back else (0, 2)
    for a in range(2):
        for k in range(values.shape[1]):
            values[to + a, k] += gap * values[source + a, k]
            values[4 + a, k] *= fading


@kernel(error_model="numpy")
def _predict(state: np.ndarray, covariance: np.ndarray, gap: float, fading: float, acceleration: float) -> None:
    _advance(state, gap, fading, False)
    _advance(covariance, gap, fading, False)
    _advance(covariance.T, gap, fading, False)
    for a in range(2):
        covariance[a, a] += acceleration * gap**3 / 3
        covariance[a, 2 + a] += acceleration * gap**2 / 2
        covariance[2 + a, a] += acceleration * gap**2 / 2
        covariance[2 + a, 2 + a] += acceleration * gap
        covariance[4 + a, 4 + a] += 1 - fading**2


@kernel(error_model="numpy")
def _backwards(
    states: np.ndarray,
    covariances: np.ndarray,
    gains: np.ndarray,
    innovations: np.ndarray,
    whiten: np.ndarray,
    lasting: np.ndarray,
    gaps: np.ndarray,
    fading: np.ndarray,
) -> None:
    """Add to each filtered state, and to its position's covariance, what the later fixes say."""
    score, information = np.zeros((_STATES, 1)), np.zeros((_STATES, _STATES))
    row, pulled, taken = np.zeros(_STATES), np.empty(_STATES), np.empty((2, 2))
    for i in range(len(states) - 1, -1, -1):
        taken[:] = 0
        for j in range(_STATES):
            for k in range(_STATES):
                states[i, j] += covariances[i, j, k] * score[k, 0]
                for a in range(2):
                    for b in range(2):
                        taken[a, b] += covariances[i, a, j] * information[j, k] * covariances[i, k, b]
        for a in range(2):
            for b in range(2):
                covariances[i, a, b] -= (taken[a, b] + taken[b, a]) / 2
        if i == 0 or np.isinf(gaps[i - 1]):
            score[:], information[:] = 0, 0
            continue
        for a in range(1, -1, -1):
            _measurement(whiten, lasting, i, a, row)
            news, inverse, middle = innovations[i, a, 0], 1 / innovations[i, a, 1], 1.0
            for j in range(_STATES):
                pulled[j] = 0
                for k in range(_STATES):
                    pulled[j] += information[j, k] * gains[i, a, k] * inverse
                news, middle = news - gains[i, a, j] * score[j, 0], middle + gains[i, a, j] * pulled[j]
            for j in range(_STATES):
                score[j, 0] += row[j] * news * inverse
                for k in range(_STATES):
                    information[j, k] += row[j] * row[k] * middle * inverse - row[j] * pulled[k] - pulled[j] * row[k]
        _advance(score, gaps[i - 1], fading[i - 1], True)
        _advance(information, gaps[i - 1], fading[i - 1], True)
        _advance(information.T, gaps[i - 1], fading[i - 1], True)


def join_up(fixes: Belief, strides: np.ndarray) -> np.ndarray:
    """The weights of their components, given that a device goes about so far from each to the next."""
    return _join_up(fixes.points @ [1, 1j], np.ascontiguousarray(fixes.weights), fixes.widths, strides)


@kernel(error_model="numpy")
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
