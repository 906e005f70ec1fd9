"""Error radii, calibrated on held-out anchors by split conformal prediction."""

import math

import numpy as np

COVERAGE = 0.9
_TINY = 1e-9


def calibrate(doubts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Coefficients for :func:`radius90` from held-out anchors.

    ``doubts`` (anchor, measure) holds lengths that grow with the uncertainty. The log error is regressed
    on their logs, and the intercept is then raised until nine errors in ten lie within the radius.
    """
    logs, target = np.log(doubts + _TINY), np.log(errors + _TINY)
    centred = logs - logs.mean(axis=0)
    # With few anchors, the ridge leaves the radius proportional to the first measure.
    default = np.eye(logs.shape[1])[0]
    ridge = 3.0 * np.eye(len(default))
    slopes = np.linalg.solve(centred.T @ centred + ridge, centred.T @ target + ridge @ default).clip(0)
    excess = np.sort(target - logs @ slopes)
    rank = min(len(excess), math.ceil(COVERAGE * (len(excess) + 1)))
    return np.append(slopes, excess[rank - 1])


def radius90(doubts: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return np.exp((np.log(doubts + _TINY) * coefficients[:-1]).sum(axis=1) + coefficients[-1])


def expected_error(errors: np.ndarray, their_doubts: np.ndarray, doubts: np.ndarray) -> float:
    """The mean error of samples with ``doubts``, by the ratio of error to doubt among held-out anchors.

    A few samples in hard places make up most of a mean error, and few anchors may stand there.
    """
    return float(errors.mean() * doubts.mean() / their_doubts.mean()) if len(doubts) else 0.0
