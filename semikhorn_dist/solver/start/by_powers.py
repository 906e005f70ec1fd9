"""Tie a chart to the stations' poses by the powers, after Taner, Palhares and Studer.

Without line of sight no path points at a station, but its power still falls with the distance. The chart is given the
affine map under which one law of path loss, with a gain for each station, explains the powers best.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import softmax

_SAMPLES = 3000
"""The most samples that are used. They suffice for six unknowns, although neighbours' shadowing is correlated."""
_NEAREST = 0.5
"""The distance, in station spacings, within which a station's height keeps the power from rising further."""


@dataclass(frozen=True)
class Tied:
    positions: np.ndarray
    explained: float
    """The share of the variance of the powers that the path loss accounts for."""
    error: float
    """The typical distance between a sample's place on the chart and the one that its own powers point to."""


def tied_by_powers(chart: np.ndarray, levels: np.ndarray, places: np.ndarray, drawn: np.ndarray) -> Tied:
    """Fit the affine map to a (sample, 2) chart, the (sample, station) log powers and the (station, 2) places."""
    rows, some = np.column_stack([chart, np.ones(len(chart))]), drawn[:_SAMPLES]
    # A link that was not heard was about as faint as the faintest that were.
    levels = np.where(np.isnan(levels), np.nanmin(levels), levels)[some]
    levels = levels - levels.mean(axis=0)
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    nearest = _NEAREST * np.median(np.sort(apart, axis=1)[:, 1])

    def losses(positions: np.ndarray) -> np.ndarray:
        return np.log(np.square(positions[:, None] - places).sum(axis=2) + nearest**2)

    def left(unknowns: np.ndarray) -> np.ndarray:
        """Return the residuals. The unknowns are the affine map's six numbers, and half the path-loss exponent."""
        own = losses(rows[some] @ unknowns[:6].reshape(3, 2))
        return levels + unknowns[6] * (own - own.mean(axis=0))

    loudest = softmax(levels, axis=1) @ places
    start = np.append(np.linalg.lstsq(rows[some], loudest)[0], 1)
    found = least_squares(lambda unknowns: left(unknowns).ravel(), start, loss="soft_l1").x
    positions, errors = rows @ found[:6].reshape(3, 2), left(found)

    # One step of Gauss-Newton for each sample alone.
    offsets = positions[some, None] - places
    slopes = 2 * found[6] * offsets / np.exp(losses(positions[some]))[..., None]
    moves = np.linalg.pinv(slopes) @ errors[..., None]
    explained = (1 - errors.var() / (levels.var() + 1e-30)) * (found[6] > 0)
    return Tied(positions, float(explained), float(np.median(np.linalg.norm(moves, axis=1))))
