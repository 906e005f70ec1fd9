"""Find wrongly surveyed anchors. Each is where it was surveyed or, with a small chance, was mistyped and is anywhere.

An anchor's weight is the posterior probability of the first, given where the signal alone puts it. The errors of
correct anchors follow Student's t, whose scale and degrees of freedom are estimated with the share of wrong anchors.
"""

import numpy as np
from scipy.special import logsumexp

from semikhorn_dist.constants import SUSPECTS
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.problem import errors

_SCALES, _FREEDOMS = 2.0 ** np.arange(-2, 2.1, 0.5), 2.0 ** np.arange(-1, 3.1, 0.5)
_SHARES = np.array([0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3])
"""The grids over which the scale, the degrees of freedom and the share of wrong anchors are integrated."""


def anchor_weights(surveyed: np.ndarray, signal: Belief, rough: Belief, independence: float = 1.0) -> np.ndarray:
    """Return the (anchor,) probability that each anchor was surveyed correctly.

    ``signal`` and ``rough`` are beliefs that did not know the anchor's own position. ``independence`` is the weight of
    each anchor as an observation, since those that were hidden together have correlated errors.
    """
    middle = np.median(surveyed, axis=0)
    size = np.median(errors(surveyed, middle)) + 1e-9
    # A wrong anchor is usually somewhere on the site, or else off it by any order of magnitude.
    squares = np.square(errors(surveyed, middle) / size)
    on, off = _log_student(squares, _FREEDOMS[-1]), _log_student(squares, _FREEDOMS[0])
    anywhere = np.logaddexp(on + np.log1p(-SUSPECTS.off_the_site), off + np.log(SUSPECTS.off_the_site)) - 2 * np.log(
        size
    )
    # Only the chart's lighter components count, and with little weight, since wrong anchors put them there.
    estimates = Belief(signal.positions[:, None], np.ones((len(signal), 1)), signal.covariances[:, :1])
    fine, coarse = (_log_densities(surveyed, belief, SUSPECTS.harmless * size) for belief in (estimates, rough))
    sound = np.logaddexp(fine + np.log1p(-SUSPECTS.rough), coarse + np.log(SUSPECTS.rough))
    # Tails as heavy as those of a wrong anchor would excuse any miss, even one many times the size of the site.
    sound -= np.log1p(np.square(errors(surveyed, signal.positions) / (SUSPECTS.farthest * size)))
    shares = _SHARES[:, None, None, None]
    kept = np.log1p(-shares) + sound
    either = np.logaddexp(kept, np.log(shares) + anywhere)
    # The usual scale is 1, and the usual tails are those of the noise model.
    usual = -(np.square(np.log(_SCALES))[:, None] + np.square(np.log(_FREEDOMS / 2))) / (2 * SUSPECTS.spread**2)
    posterior = independence * either.sum(axis=-1) + usual
    weights = np.tensordot(np.exp(posterior - logsumexp(posterior)), np.exp(kept - either), 3)
    # If the signal rejects far more anchors than can be wrong, the signal is at fault.
    return weights if (weights < 0.5).mean() < SUSPECTS.most else np.ones(len(weights))


def _log_densities(points: np.ndarray, belief: Belief, blur: float) -> np.ndarray:
    """Return the (scale, freedom, anchor) log densities of the points under the belief, with Student's t components."""
    widths = np.hypot(belief.widths, blur) * _SCALES[:, None, None, None]
    squares = np.square(errors(points[:, None], belief.points) / widths)
    return logsumexp(belief.log_weights + _log_student(squares, _FREEDOMS[:, None, None]) - 2 * np.log(widths), axis=-1)


def _log_student(squares: np.ndarray, freedom: float | np.ndarray) -> np.ndarray:
    """Return the log density of a bivariate Student's t of unit scale, at these squared distances."""
    return -(1 + freedom / 2) * np.log1p(squares / freedom) - np.log(2 * np.pi)
