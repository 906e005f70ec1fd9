"""The compiled least-squares fit of a link's paths, by Levenberg-Marquardt.

    H[antenna, tone] = Σ gain · exp(jπ · direction · place) · exp(-2πj · delay · tone)

Each path is an outer product, so the normal equations come from two small Gram matrices. A path is a row: its real
gain, its imaginary gain, its delay, and its direction along each axis of the array.
"""

import numpy as np

from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.numerics.small import cholesky, inverse_diagonal, substitute

DELAY, DIRECTIONS = 2, 3
RIDGE = 1e-4
"""A penalty on the gains, which keeps two paths from closing in on each other with huge, opposite gains."""


@kernel(nogil=True, error_model="numpy")
def refine(
    real: np.ndarray,
    imaginary: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    samples: np.ndarray,
    counts: np.ndarray,
    steps: int,
    tolerance: float,
    paths: np.ndarray,
    left: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Refine these samples' ``paths`` in place, and write the residual to ``left``. The CSI has unit total power.

    The steps end once one gains less than the fraction ``tolerance`` of the residual power.
    Unless empty, ``variances`` gets the Cramér-Rao bound of each field, for white noise of unit power.
    """
    for k in samples:
        own = paths[k, : counts[k]]
        _refine_one(real[k], imaginary[k], places, offsets, steps, tolerance, own, left[k], variances[k])


@kernel(error_model="numpy")
def _refine_one(
    real: np.ndarray,
    imaginary: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    steps: int,
    tolerance: float,
    paths: np.ndarray,
    left: np.ndarray,
    variances: np.ndarray,
) -> None:
    size, width = paths.size, paths.shape[1]
    cost, normal, gradient = linearise(real, imaginary, places, offsets, paths)
    factor, damping = np.empty((size, size)), 1e-3
    for _ in range(steps):
        cholesky(normal, damping, factor)
        move, trial = substitute(factor, gradient.copy()), paths.copy()
        for j in range(size):
            trial[j // width, j % width] += move[j] if j % width < DELAY else min(max(move[j], -0.5), 0.5)
        new_cost, new_normal, new_gradient = linearise(real, imaginary, places, offsets, trial)
        if not new_cost < cost:
            damping = 30 * damping + 0.02
            continue
        gained, cost, normal, gradient, damping = cost - new_cost, new_cost, new_normal, new_gradient, damping / 5
        for j in range(size):
            paths[j // width, j % width] = trial[j // width, j % width]
        if gained < tolerance * cost:
            break
    if len(variances):
        cholesky(normal, 1e-9, factor)
        for j, variance in enumerate(inverse_diagonal(factor)):
            variances[j // width, j % width] = variance / 2 * (j % width >= DELAY)
    along, over = _steering(places, paths), _phasors(offsets, -paths[:, DELAY])
    # Real and imaginary parts are kept apart, so that they fill vector registers.
    x, y = np.empty(len(offsets), np.float32), np.empty(len(offsets), np.float32)
    for m in range(len(places)):
        for n in range(len(offsets)):
            x[n], y[n] = real[m, n], imaginary[m, n]
        for p in range(len(paths)):
            gain = complex(paths[p, 0], paths[p, 1]) * along[p, m]
            for n in range(len(offsets)):
                x[n] -= gain.real * over[p, 0, n] - gain.imag * over[p, 1, n]
                y[n] -= gain.real * over[p, 1, n] + gain.imag * over[p, 0, n]
        for n in range(len(offsets)):
            left[m, n] = complex(x[n], y[n])


@kernel(error_model="numpy")
def linearise(
    real: np.ndarray, imaginary: np.ndarray, places: np.ndarray, offsets: np.ndarray, paths: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the cost, the normal matrix and the gradient. A path with no gain yet is first given its best gain."""
    count, width = paths.shape
    along, over = _steering(places, paths), _phasors(offsets, -paths[:, DELAY])
    by_antenna, by_tone = _antenna_gram(along, places), _tone_gram(over, offsets)
    # Correlate the CSI with each field's derivative: unweighted for the gains, by tone or by place for the others.
    seen = np.zeros((count, width), np.complex128)
    for p in range(count):
        for m in range(len(places)):
            plain, weighted, _ = _sums(over[p, 0], over[p, 1], real[m], imaginary[m], offsets)
            back = along[p, m].conjugate()
            seen[p, 0] += back * plain
            seen[p, DELAY] += back * weighted
            for axis in range(places.shape[1]):
                seen[p, DIRECTIONS + axis] += back * plain * places[m, axis]
        seen[p, 1] = seen[p, 0]
    gains, slopes = np.empty(count, np.complex128), np.empty((count, width), np.complex128)
    for p in range(count):
        gains[p] = complex(paths[p, 0], paths[p, 1])
        if gains[p] == 0:
            for q in range(p):
                gains[p] -= by_antenna[p, q, 0, 0] * by_tone[p, q, 0] * gains[q]
            gains[p] = (gains[p] + seen[p, 0]) / real.size
            paths[p, 0], paths[p, 1] = gains[p].real, gains[p].imag
        slopes[p, 0], slopes[p, 1], slopes[p, DELAY] = 1, 1j, -2j * np.pi * gains[p]
        for i in range(DIRECTIONS, width):
            slopes[p, i] = 1j * np.pi * gains[p]

    cost, normal, gradient = 1.0, np.empty((paths.size, paths.size)), np.empty(paths.size)
    for p in range(count):
        for i in range(width):
            rest, row, axis, timed = seen[p, i], width * p + i, max(0, i - DELAY), int(i == DELAY)
            for q in range(count):
                rest -= by_antenna[p, q, axis, 0] * by_tone[p, q, timed] * gains[q]
                for j in range(width * (q <= p)):
                    both = by_antenna[p, q, axis, max(0, j - DELAY)] * by_tone[p, q, timed + int(j == DELAY)]
                    normal[row, width * q + j] = (slopes[p, i].conjugate() * both * slopes[q, j]).real
            gradient[row] = (slopes[p, i].conjugate() * rest).real
            if i == 0:
                cost -= (gains[p].conjugate() * (seen[p, 0] + rest)).real
            if i < DELAY:
                cost += RIDGE * real.size * paths[p, i] ** 2
                gradient[row] -= RIDGE * real.size * paths[p, i]
                normal[row, row] += RIDGE * real.size
    return cost, normal, gradient


@kernel(error_model="numpy")
def _steering(places: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return the (path, antenna) steering vectors. Evenly spaced antennas reuse one phasor, which saves sines."""
    found = np.empty((len(paths), len(places)), np.complex128)
    for p in range(len(paths)):
        value, turn, gap, phase = 1 + 0j, 1 + 0j, 0.0, 0.0
        for m in range(len(places)):
            step = -phase
            for axis in range(places.shape[1]):
                step += places[m, axis] * paths[p, DIRECTIONS + axis]
            if abs(step - gap) > 1e-12:
                gap, turn = step, np.exp(1j * np.pi * step)
            value, phase = value * turn, phase + step
            found[p, m] = value
    return found


@kernel(error_model="numpy")
def _phasors(offsets: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return exp(2πj · rate · offset) as (rate, real or imaginary, offset). Even offsets reuse one phasor."""
    found, gap = np.empty((len(rates), 2, len(offsets))), 0.0
    values, turns = np.ones(len(rates), np.complex128), np.ones(len(rates), np.complex128)
    for n in range(len(offsets)):
        step = offsets[n] - (offsets[n - 1] if n else 0.0)
        if abs(step - gap) > 1e-9:
            gap = step
            for p in range(len(rates)):
                turns[p] = np.exp(2j * np.pi * rates[p] * step)
        for p in range(len(rates)):
            values[p] = value = values[p] * turns[p]
            found[p, 0, n], found[p, 1, n] = value.real, value.imag
    return found


@kernel(error_model="numpy")
def _antenna_gram(along: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Σ conj(p) · q · a · b for each pair of paths, where a and b are 1 or the place along an axis."""
    size = 1 + places.shape[1]
    found, weights = np.empty((len(along), len(along), size, size), np.complex128), np.empty(len(places))
    for a in range(size):
        for b in range(a + 1):
            for m in range(len(places)):
                weights[m] = (places[m, a - 1] if a else 1.0) * (places[m, b - 1] if b else 1.0)
            for p in range(len(along)):
                for q in range(p + 1):
                    x = y = 0.0
                    for m in range(len(places)):
                        both = along[p, m].conjugate() * along[q, m]
                        x, y = x + both.real * weights[m], y + both.imag * weights[m]
                    found[q, p, a, b] = found[q, p, b, a] = complex(x, -y)
                    found[p, q, a, b] = found[p, q, b, a] = complex(x, y)
    return found


@kernel(error_model="numpy")
def _tone_gram(over: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Σ conj(p) · q · offset^k for each pair of paths, and k from 0 to 2."""
    found = np.empty((len(over), len(over), 3), np.complex128)
    for p in range(len(over)):
        for q in range(p + 1):
            for k, value in enumerate(_sums(over[p, 0], over[p, 1], over[q, 0], over[q, 1], offsets)):
                found[p, q, k], found[q, p, k] = value, value.conjugate()
    return found


@kernel(fastmath={"reassoc"})
def _sums(
    a_real: np.ndarray, a_imaginary: np.ndarray, b_real: np.ndarray, b_imaginary: np.ndarray, offsets: np.ndarray
) -> tuple[complex, complex, complex]:
    x0 = y0 = x1 = y1 = x2 = y2 = 0.0
    for n in range(len(offsets)):
        x = a_real[n] * b_real[n] + a_imaginary[n] * b_imaginary[n]
        y = a_real[n] * b_imaginary[n] - a_imaginary[n] * b_real[n]
        x0, y0, x1, y1 = x0 + x, y0 + y, x1 + x * offsets[n], y1 + y * offsets[n]
        x2, y2 = x2 + x * offsets[n] ** 2, y2 + y * offsets[n] ** 2
    return complex(x0, y0), complex(x1, y1), complex(x2, y2)
