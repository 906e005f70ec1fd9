"""Error radii and the forecast of the mean error, calibrated on hidden anchors.

A doubt is the error that a method itself expects. With many hidden anchors, the radii are those of split conformal
prediction. With few, they stay near what the doubts say.
"""

import math

import numpy as np

COVERAGE = 0.9
USUAL_RATIO, _GAUSSIAN_RATIO = 2.2, 1.71
"""Of ``radius90`` to a doubt that is right: of errors as they usually are, and of Gaussian ones."""
_TAIL = 1.0
"""How far the 90th percentile of the log error usually lies above its mean."""
_WORTH_OF_DOUBTS, _WORTH_OF_TAIL, _ENOUGH_TO_TEST = 3.0, 15.0, 5
"""In hidden anchors."""
_ORDINARY, _MISREAD = 3.0, 0.25
"""Doubts, in units of the median one and of the survey's spread."""
_MOST_BENEFIT = 0.1
_MARGIN = 0.6
"""On the log of a radius, divided by the witnesses: a few are more often too kind than too harsh."""
_TINY = 1e-9


def uncalibrated(measures: int) -> np.ndarray:
    return np.append(np.eye(measures)[0], [math.log(_GAUSSIAN_RATIO), np.inf])


def calibrate(doubts: np.ndarray, errors: np.ndarray, witnesses: int) -> np.ndarray:
    """Coefficients for :func:`radius90` from hidden anchors, of which ``witnesses`` are independent.

    ``doubts`` (anchor, measure) holds lengths that grow with the uncertainty. The log error is regressed
    on their logs, and the intercept is then raised until nine errors in ten lie within the radius.
    """
    if not witnesses:
        return uncalibrated(doubts.shape[1])
    logs, target = np.log(doubts + _TINY), np.log(errors + 1e-3 * doubts[:, 0] + _TINY)
    centred, default = logs - logs.mean(axis=0), uncalibrated(logs.shape[1])[:-2]
    # With few anchors, the ridge leaves the radius proportional to the first measure.
    ridge = 20.0 * len(errors) / witnesses * np.eye(len(default))
    slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ target + ridge @ default).clip(0)
    excess = np.sort(target - logs @ slopes)
    conformal = excess[min(len(excess), math.ceil(COVERAGE * (len(excess) + 1))) - 1]
    found = _blend(conformal, excess.mean() + _TAIL, witnesses, _WORTH_OF_TAIL)
    usual = math.log(USUAL_RATIO) + logs.mean(axis=0) @ (default - slopes)
    # Doubts that have been caught far too small get little benefit.
    intercept = max(_blend(found, usual, witnesses, _WORTH_OF_DOUBTS), found - _MOST_BENEFIT) + _MARGIN / witnesses
    middle, top = np.quantile(doubts[:, 0], [0.5, max(0.5, 1 - _ENOUGH_TO_TEST / witnesses)])
    return np.append(slopes, [intercept, max(_ORDINARY * middle, top)])


def radius90(doubts: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """A doubt the size of the survey is taken at no more than its word.

    One above those that were tested is taken at more. A sample that is far less sure than most rests on so little
    that nothing would show if that were misread.
    """
    *slopes, intercept, tested = coefficients
    radii = np.exp((np.log(doubts + _TINY) * slopes).sum(axis=1) + intercept)
    radii = np.minimum(radii, USUAL_RATIO * np.maximum(doubts[:, 0], 1))
    feared = np.maximum(doubts[:, 0], np.minimum(doubts[:, 0] ** 2 / tested, _MISREAD))
    return np.where(doubts[:, 0] > tested, np.maximum(radii, USUAL_RATIO * feared), radii)


def expected_error(errors: np.ndarray, their_radii: np.ndarray, radii: np.ndarray, witnesses: int) -> float:
    """The mean error of samples with ``radii``, by the ratio of error to radius among hidden anchors.

    A few samples in hard places make up most of a mean error, and few anchors may stand there.
    """
    if not witnesses:
        return float(radii.mean() / _GAUSSIAN_RATIO)
    ratio = math.log(errors.mean() / their_radii.mean() + _TINY)
    usual = -math.log(USUAL_RATIO) - _MARGIN / witnesses
    return float(radii.mean() * math.exp(_blend(ratio, usual, witnesses, _WORTH_OF_TAIL))) if len(radii) else 0.0


def _blend(measured: float, expected: float, witnesses: int, worth: float) -> float:
    return (witnesses * measured + worth * expected) / (witnesses + worth)
