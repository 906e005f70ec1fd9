"""Turn the beliefs about consecutive samples into position fixes for the smoother, with errors correlated in time."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from semikhorn_dist.constants import MOTION
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.solver.model.belief import Belief, widths_of


def usual_speed(points: np.ndarray, gaps: np.ndarray) -> float:
    """Return the median speed, measured over windows of a few gaps that are all finite."""
    lag = min(MOTION.window, len(gaps))
    spans = np.convolve(gaps.clip(1e-3, 1e9), np.ones(lag), "valid")
    speeds = np.linalg.norm(points[lag:] - points[:-lag], axis=1) / spans
    return float(np.median(speeds[spans <= max(1e8, spans.min())])) + 1e-6


def fixes_along(alone: Belief, gaps: np.ndarray, strides: np.ndarray, speed: float) -> Fixes:
    """Return the fixes of samples in track order, from the beliefs that each has ``alone``.

    ``gaps`` are the times from each sample to the next, in typical steps. In ``strides``, only movement counts.
    """
    joined = replace(alone, weights=join_up(alone, speed * gaps))
    own, is_apart = np.log(widths_of(alone.scatter)), np.pad(np.isinf(gaps), 1, constant_values=True)
    around = uniform_filter1d(median_filter(own, MOTION.window), MOTION.window)
    lasting = MOTION.lasting * np.exp(np.where(is_apart[:-1] & is_apart[1:], own, around))
    ages = np.append(0, ageing(np.nan_to_num(strides, posinf=0), lasting[:-1], lasting[1:], speed).cumsum())
    return replace(
        Fixes.none(len(alone)), found=joined.positions, covariances=alone.scatter, lasting=lasting, ages=ages
    )


def ageing(strides: np.ndarray, before: np.ndarray, after: np.ndarray, speed: float) -> np.ndarray:
    """Return how much the lasting part of a fix's error decorrelates over each stride, as an exponent.

    It lasts for some steps, plus the time to walk its length. Two fixes share only the smaller of their errors,
    ``before`` and ``after``.
    """
    return strides / (MOTION.lasting_steps + np.minimum(before, after) / speed) + np.abs(np.log(after / before))


def join_up(fixes: Belief, strides: np.ndarray) -> np.ndarray:
    """Reweigh the components of consecutive fixes, given that a device moves about ``strides`` between them."""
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
