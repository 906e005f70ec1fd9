"""The delay and the direction of a sample's strongest paths, from CSI over antennas and tones.

    H[antenna, tone] = Σ gain · exp(jπ · direction · antenna) · exp(-2πj · delay · tone)

Paths are added one at a time at the peak of what is left, and all are then refined together by Levenberg-Marquardt.
Each is an outer product, so the normal equations come from two small Gram matrices.
"""

import numba
import numpy as np

from semikhorn_dist.numerics.small import cholesky, substitute
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.tones import Band

PATHS = 10
"""The most of a link. Stored runs rest on it."""
_STEPS, _LAST_STEPS = 2, 5
"""Of Levenberg-Marquardt: after each new path, and at the end."""
_RIDGE = 1e-4
"""Keeps two paths from closing in on each other with huge, opposite gains."""


def resolve_paths(csi: np.ndarray, band: Band) -> dict[str, np.ndarray]:
    """The paths of (sample, antenna, tone) CSI, each (sample, path), strongest first; NaN in empty slots.

    ``directions`` are as in ``angles.py``, and ``lengths`` are delays in metres, from the link's own clock.
    ``direction_errors`` and ``length_errors`` are the Cramér-Rao bounds, were all that is left noise.
    """
    samples, antennas, tones = csi.shape
    csi = csi / np.linalg.norm(csi, axis=(1, 2), keepdims=True)
    left, places = csi.astype(np.complex64), np.arange(antennas) - (antennas - 1) / 2
    beams = np.linspace(-1, 1, 2 * antennas, endpoint=False) if antennas > 1 else np.zeros(1)
    steering = np.exp(-1j * np.pi * beams[:, None] * places).astype(np.complex64)
    paths, errors = np.zeros((samples, PATHS, 4)), np.zeros((samples, PATHS, 2))
    counts, active = np.zeros(samples, np.int64), np.arange(samples)
    parts = np.ascontiguousarray(csi.real), np.ascontiguousarray(csi.imag)
    for count in range(min(PATHS, max(1, antennas * tones // 6))):
        spectrum = np.abs(steering @ band.impulse_response(left[active])).reshape(len(active), -1)
        peak = spectrum.argmax(axis=1)
        height = np.square(spectrum[np.arange(len(active)), peak]) / (antennas * tones)
        noise = np.square(np.abs(left[active])).mean(axis=(1, 2))
        real = (height > (np.log(antennas * tones) + STATION.false_alarm) * noise) & (height > STATION.delay_range)
        active, peak = (values[real | (count == 0)] for values in (active, peak))
        if not len(active):
            break
        beam, delay = np.divmod(peak, 2 * band.cells)
        paths[active, count, 2], paths[active, count, 3], counts[active] = beams[beam], delay / 2, count + 1
        _refine(*parts, places, band.offsets, active, counts, _STEPS, paths, errors, left)
    _refine(*parts, places, band.offsets, np.arange(samples), counts, _LAST_STEPS, paths, errors, left)

    found = {
        "shares": np.square(paths[..., :2]).sum(axis=2) * antennas * tones,
        "lengths": paths[..., 3] % band.cells * band.cell_m,
        "length_errors": errors[..., 1] * band.cell_m,
    }
    if antennas > 1:
        found |= {"directions": (paths[..., 2] + 1) % 2 - 1, "direction_errors": errors[..., 0]}
    order, empty = np.argsort(-found["shares"], axis=1, kind="stable"), np.arange(PATHS) >= counts[:, None]
    return {k: np.where(empty, np.nan, np.take_along_axis(v, order, 1)).astype(np.float32) for k, v in found.items()}


@numba.njit(parallel=True, cache=True, error_model="numpy")
def _refine(
    real: np.ndarray,
    imaginary: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    samples: np.ndarray,
    counts: np.ndarray,
    steps: int,
    paths: np.ndarray,
    errors: np.ndarray,
    left: np.ndarray,
) -> None:
    """Improve these samples' ``paths``, rows of (real gain, imaginary gain, direction, delay), in place."""
    for i in numba.prange(len(samples)):
        k = samples[i]
        _refine_one(real[k], imaginary[k], places, offsets, steps, paths[k, : counts[k]], errors[k], left[k])


@numba.njit(cache=True, error_model="numpy")
def _refine_one(
    real: np.ndarray,
    imaginary: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    steps: int,
    paths: np.ndarray,
    errors: np.ndarray,
    left: np.ndarray,
) -> None:
    size = paths.size
    cost, normal, gradient = _linearise(real, imaginary, places, offsets, paths)
    factor, damping = np.empty((size, size)), 1e-3
    for _ in range(steps):
        cholesky(normal, damping, factor)
        move, trial = substitute(factor, gradient.copy()), paths.copy()
        for j in range(size):
            trial[j // 4, j % 4] += move[j] if j % 4 < 2 else min(max(move[j], -0.5), 0.5)
        new_cost, new_normal, new_gradient = _linearise(real, imaginary, places, offsets, trial)
        if not new_cost < cost:
            damping = 30 * damping + 0.02
            continue
        gained, cost, normal, gradient, damping = cost - new_cost, new_cost, new_normal, new_gradient, damping / 5
        for j in range(size):
            paths[j // 4, j % 4] = trial[j // 4, j % 4]
        if gained * real.size < 0.1 * cost:
            break
    if steps == _LAST_STEPS:
        cholesky(normal, 1e-9, factor)
        for j in range(size):
            if j % 4 >= 2:
                unit = np.zeros(size)
                unit[j] = 1
                errors[j // 4, j % 4 - 2] = np.sqrt(substitute(factor, unit)[j] * max(cost, 0) / (2 * real.size))
        return
    along, over = _phasors(places, paths[:, 2] / 2), _phasors(offsets, -paths[:, 3])
    for m in range(len(places)):
        for n in range(len(offsets)):
            left[m, n] = complex(real[m, n], imaginary[m, n])
        for p in range(len(paths)):
            gain = complex(paths[p, 0], paths[p, 1]) * complex(along[p, 0, m], along[p, 1, m])
            for n in range(len(offsets)):
                left[m, n] -= gain * complex(over[p, 0, n], over[p, 1, n])


@numba.njit(cache=True, error_model="numpy")
def _linearise(
    real: np.ndarray, imaginary: np.ndarray, places: np.ndarray, offsets: np.ndarray, paths: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The power that the paths leave, and the normal equations. A path with no gain yet is given its best."""
    count = len(paths)
    along, over = _phasors(places, paths[:, 2] / 2), _phasors(offsets, -paths[:, 3])
    by_antenna, by_tone = _gram(along, places), _gram(over, offsets)
    # What each path sees of the CSI: plainly, weighted by the antenna's place, and by the tone's offset.
    seen = np.zeros((count, 3), np.complex128)
    for p in range(count):
        for m in range(len(places)):
            plain, weighted, _ = _sums(over[p, 0], over[p, 1], real[m], imaginary[m], offsets)
            back = complex(along[p, 0, m], -along[p, 1, m])
            seen[p, 0] += back * plain
            seen[p, 1] += back * plain * places[m]
            seen[p, 2] += back * weighted
    gains, slopes = np.empty(count, np.complex128), np.empty((count, 4), np.complex128)
    for p in range(count):
        gains[p] = complex(paths[p, 0], paths[p, 1])
        if gains[p] == 0:
            for q in range(p):
                gains[p] -= by_antenna[p, q, 0] * by_tone[p, q, 0] * gains[q]
            gains[p] = (gains[p] + seen[p, 0]) / real.size
            paths[p, 0], paths[p, 1] = gains[p].real, gains[p].imag
        slopes[p, 0], slopes[p, 1], slopes[p, 2], slopes[p, 3] = 1, 1j, 1j * np.pi * gains[p], -2j * np.pi * gains[p]

    cost, normal, gradient = 1.0, np.empty((4 * count, 4 * count)), np.empty(4 * count)
    for p in range(count):
        for i in range(4):
            rest = seen[p, max(0, i - 1)]
            for q in range(count):
                rest -= by_antenna[p, q, int(i == 2)] * by_tone[p, q, int(i == 3)] * gains[q]
                for j in range(4 * (q <= p)):
                    both = by_antenna[p, q, int(i == 2) + int(j == 2)] * by_tone[p, q, int(i == 3) + int(j == 3)]
                    normal[4 * p + i, 4 * q + j] = (slopes[p, i].conjugate() * both * slopes[q, j]).real
            gradient[4 * p + i] = (slopes[p, i].conjugate() * rest).real
            if i == 0:
                cost -= (gains[p].conjugate() * (seen[p, 0] + rest)).real
            if i < 2:
                cost += _RIDGE * real.size * paths[p, i] ** 2
                gradient[4 * p + i] -= _RIDGE * real.size * paths[p, i]
                normal[4 * p + i, 4 * p + i] += _RIDGE * real.size
    return cost, normal, gradient


@numba.njit(cache=True, error_model="numpy")
def _phasors(places: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """exp(2πj · rate · place) as (rate, real or imaginary, place). Even steps need no new sine."""
    found = np.empty((len(rates), 2, len(places)))
    for p in range(len(rates)):
        value, turn, gap = 1 + 0j, 1 + 0j, 0.0
        for n in range(len(places)):
            step = places[n] - (places[n - 1] if n else 0.0)
            if abs(step - gap) > 1e-9:
                gap, turn = step, np.exp(2j * np.pi * rates[p] * step)
            value *= turn
            found[p, 0, n], found[p, 1, n] = value.real, value.imag
    return found


@numba.njit(cache=True, error_model="numpy")
def _gram(phasors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Σ conj(p) · q · place^k for each pair of phasors, and k from 0 to 2."""
    found = np.empty((len(phasors), len(phasors), 3), np.complex128)
    for p in range(len(phasors)):
        for q in range(p + 1):
            for k, value in enumerate(_sums(phasors[p, 0], phasors[p, 1], phasors[q, 0], phasors[q, 1], places)):
                found[p, q, k], found[q, p, k] = value, value.conjugate()
    return found


@numba.njit(cache=True, fastmath={"reassoc"})
def _sums(
    a_real: np.ndarray, a_imaginary: np.ndarray, b_real: np.ndarray, b_imaginary: np.ndarray, places: np.ndarray
) -> tuple[complex, complex, complex]:
    x0 = y0 = x1 = y1 = x2 = y2 = 0.0
    for n in range(len(places)):
        x = a_real[n] * b_real[n] + a_imaginary[n] * b_imaginary[n]
        y = a_real[n] * b_imaginary[n] - a_imaginary[n] * b_real[n]
        x0, y0, x1, y1 = x0 + x, y0 + y, x1 + x * places[n], y1 + y * places[n]
        x2, y2 = x2 + x * places[n] ** 2, y2 + y * places[n] ** 2
    return complex(x0, y0), complex(x1, y1), complex(x2, y2)
