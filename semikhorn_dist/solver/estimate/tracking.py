"""Follow each track forwards and backwards in time.

First each sample's components are weighed by how well they join up with those of the samples before and after it.
Then the Kalman smoother of ``model/motion.py`` runs through the fixes. Both the fixes' errors and the accelerations
follow Student's t, so a wild fix is passed over, and a sharp turn or a halt is followed. How freely devices turn, and
how noisy the fixes really are, is found by maximum likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter, minimum_filter1d, uniform_filter1d

from semikhorn_dist.solver.model.belief import Belief, inverted, isotropic, widths_of
from semikhorn_dist.solver.model.motion import join_up, smooth
from semikhorn_dist.solver.model.problem import errors
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.options import MOTION

_AGILITIES = 0.003 * 2.5 ** np.arange(8)
"""The grid of the change of velocity in one step, in typical speeds."""
_FITTED = 4000
"""Fixes are enough to choose from those."""


def follow_tracks(tracks: Tracks, belief: Belief, stiffness: float = 1.0) -> tuple[Belief, Belief]:
    """The belief, and a wider one to start a new search from. ``stiffness`` multiplies the inertia."""
    alone = belief[tracks.order]
    speed = _speed(alone.positions, tracks)
    joined = replace(alone, weights=join_up(alone, speed * tracks.gaps))
    covariances = (1 - MOTION.undecided) * joined.scatter + MOTION.undecided * alone.scatter
    whiten = np.ascontiguousarray(np.linalg.cholesky(inverted(covariances)).swapaxes(1, 2))
    lasting, fading = _lasting_errors(covariances, tracks, speed)
    widths = widths_of(lasting @ lasting.swapaxes(1, 2))
    fixes = _Fixes(joined.positions, whiten, whiten @ lasting, tracks.gaps, fading, speed)

    # Devices go straight and then turn, but only sharp fixes show where. Among others, the mean turning counts.
    sharpness = np.square(widths[1:] / speed).clip(stiffness**-2, 1)
    usual = fixes.likeliest_acceleration()
    fresh, accelerations = np.ones(len(alone)), np.full(len(tracks.gaps), usual)
    for _ in range(MOTION.rounds):
        _, states, spread = fixes.smooth(fresh, accelerations, True)
        left = whiten @ (fixes.points - states[:, :2])[..., None] - fixes.lasting @ states[:, 4:, None]
        turns = np.square(np.diff(states[:, 2:4], axis=0)).sum(axis=1) / tracks.gaps
        fresh, accelerations = _student(1.0, np.square(left).sum(axis=(1, 2))), _student(usual * sharpness, turns)
    # A stretch that is undecided throughout may join up well at the wrong place, and no smoothing averages that out.
    dropped = minimum_filter1d((alone.expected_error**2 - joined.expected_error**2).clip(0), MOTION.window)
    spread += isotropic(np.sqrt(MOTION.undecided * dropped / 2))
    close = Belief(states[:, None, :2], np.ones((len(states), 1)), spread[:, None])
    # It rests on the very fixes that it is to start anew, and must not confirm them.
    wide = replace(close, covariances=close.covariances + isotropic(np.hypot(speed, MOTION.restart * widths))[:, None])
    return close[places := np.argsort(tracks.order)], wide[places]


def _lasting_errors(covariances: np.ndarray, tracks: Tracks, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """M and ρ of the model. An error lasts for some steps, and for as long as it takes to walk its length."""
    own = widths_of(covariances)
    shapes = uniform_filter1d(covariances / np.square(own)[:, None, None], MOTION.window, axis=0)
    logs = uniform_filter1d(median_filter(np.log(own), MOTION.window), MOTION.window)
    steps = MOTION.lasting_steps + np.exp(np.minimum(logs[1:], logs[:-1])) / speed
    factors = np.linalg.cholesky(shapes + 1e-9 * np.eye(2)) * np.exp(logs)[:, None, None]
    # Two fixes share no more than the smaller of their errors.
    return np.sqrt(MOTION.lasting) * factors, np.exp(-tracks.strides / steps - np.abs(np.diff(logs)))


def _student(variance: float | np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The variances under which a Gaussian weighs these squared errors in the plane as Student's t does."""
    return np.maximum(variance, (MOTION.freedom * variance + squares) / (MOTION.freedom + 2))


def _speed(points: np.ndarray, tracks: Tracks) -> float:
    """The typical one of the devices that move, in a step."""
    lag = min(MOTION.window, len(points) - 1)
    spans = np.convolve(np.where(tracks.still, 1e9, tracks.gaps.clip(max=1e9)), np.ones(lag), "valid")
    return float(np.median((errors(points[lag:], points[:-lag]) / spans)[spans <= max(1e8, spans.min())])) + 1e-6


@dataclass(frozen=True)
class _Fixes:
    points: np.ndarray
    whiten: np.ndarray
    lasting: np.ndarray
    gaps: np.ndarray
    fading: np.ndarray
    speed: float

    def smooth(
        self, fresh: np.ndarray, accelerations: np.ndarray, backwards: bool
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """As many fixes as ``fresh`` has variances."""
        points = self.points[: len(fresh)]
        return smooth(
            points, self.whiten, fresh, self.lasting, self.gaps, self.fading, accelerations, self.speed, backwards
        )

    def likeliest_acceleration(self) -> float:
        """Its variance in a step."""
        ones = np.ones(min(_FITTED, len(self.points)))
        return max(
            np.square(self.speed * _AGILITIES), key=lambda variance: self.smooth(ones, variance * ones, False)[0]
        )
