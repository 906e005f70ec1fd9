"""Follow devices forwards in time alone, under the model of ``model/motion.py``.

No later fix tells how freely a device turns, so a Kalman filter runs under each of several agilities. After each fix
they are merged into one, as in the generalised pseudo-Bayesian filter of first order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from semikhorn_dist.solver.model.belief import Belief, determinants, inverted, isotropic, widths_of
from semikhorn_dist.solver.options import FILTER, MOTION

_P, _V, _B = slice(0, 2), slice(2, 4), slice(4, 6)
"""The position, the velocity and the lasting error, in the state."""


class Course(NamedTuple):
    """What is known of some devices after their last fixes. Arrays are (device, ...)."""

    states: np.ndarray
    covariances: np.ndarray
    log_widths: np.ndarray
    """The running mean of those of the fixes, which is the size of the lasting error."""
    habits: np.ndarray
    """(device, agility): how often each has been the likely one."""
    is_doubted: np.ndarray
    """Whether the last fix was far from where the device was expected."""


@dataclass(frozen=True)
class Ahead:
    """Where the devices are expected next."""

    course: Course
    states: np.ndarray
    covariances: np.ndarray
    """(device, agility, 6, 6)."""

    @cached_property
    def belief(self) -> Belief:
        spread = np.einsum("dm,dmab->dab", self.course.habits, self.covariances[..., _P, _P])
        return Belief(self.states[:, None, _P], np.ones((len(spread), 1)), spread[:, None])

    def against(self, fixes: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Each component's squared distance from there, in deviations, and the covariance of that difference."""
        total, offsets = fixes.covariances + self.belief.covariances, (fixes.points - self.belief.points)[..., None]
        return (offsets.swapaxes(2, 3) @ inverted(total) @ offsets)[..., 0, 0], total


@dataclass(frozen=True)
class Filter:
    speed: float
    """Of the usual device, in a step."""

    def begun(self, fixes: Belief) -> Course:
        count, scatter = len(fixes), fixes.scatter
        lasting = np.sqrt(MOTION.lasting) * widths_of(scatter)[:, None, None] * np.eye(2)
        states, covariances = np.zeros((count, 6)), np.zeros((count, 6, 6))
        states[:, _P], covariances[:, _P, _P] = fixes.positions, scatter + lasting**2
        covariances[:, _V, _V], covariances[:, _B, _B] = self.speed**2 * np.eye(2), np.eye(2)
        covariances[:, _P, _B] = covariances[:, _B, _P] = -lasting
        habits = np.full((count, len(FILTER.agilities)), 1 / len(FILTER.agilities))
        return Course(states, covariances, np.log(widths_of(scatter)), habits, np.zeros(count, bool))

    def advanced(self, ahead: Ahead, fixes: Belief) -> Course:
        """With one more fix of each device."""
        course, states, covariances = ahead.course, ahead.states, ahead.covariances
        joined = replace(fixes, weights=softmax(fixes.log_weights + _student(*ahead.against(fixes)), axis=1))
        noise = (1 - MOTION.undecided) * joined.scatter + MOTION.undecided * fixes.scatter
        log_widths = course.log_widths + (np.log(widths_of(noise)) - course.log_widths) / MOTION.window
        rows = np.zeros((len(fixes), 1, 2, 6))
        rows[..., _P], rows[:, 0, :, _B] = np.eye(2), np.sqrt(MOTION.lasting * isotropic(np.exp(log_widths)))

        errors = joined.positions[:, None, :, None] - rows @ states[:, None, :, None]
        across = covariances @ rows.swapaxes(2, 3)
        total = rows @ across + noise[:, None]
        squares = (errors.swapaxes(2, 3) @ inverted(total) @ errors)[..., 0, 0]
        chances = softmax(np.log(course.habits) + _student(squares, total), axis=1)
        # Under Student's t, a fix that is far off counts as one with more noise.
        total = total * np.maximum(1, (FILTER.freedom + squares) / (FILTER.freedom + 2))[..., None, None]
        gains = across @ inverted(total)
        moves = (gains @ errors)[..., 0]
        move = np.einsum("dm,dma->da", chances, moves)
        apart = moves - move[:, None]
        covariances = covariances - gains @ across.swapaxes(2, 3) + apart[..., None] * apart[..., None, :]
        merged = np.einsum("dm,dmab->dab", chances, covariances)
        habits = course.habits + (chances - course.habits) / FILTER.memory + FILTER.least_habit
        habits /= habits.sum(axis=1, keepdims=True)
        is_far = np.einsum("dm,dm->d", course.habits, squares) > FILTER.lost
        followed = Course(states + move, (merged + merged.swapaxes(1, 2)) / 2, log_widths, habits, is_far)
        # One such fix is a slip. After two, it is the track that was wrong.
        if (is_lost := is_far & course.is_doubted).any():
            for values, new in zip(followed, self.begun(fixes[is_lost]), strict=True):
                values[is_lost] = new
        return followed

    def predicted(self, course: Course, gaps: np.ndarray) -> Ahead:
        """So many steps after each device's last fix."""
        fading = np.exp(-gaps / (MOTION.lasting_steps + np.exp(course.log_widths) / self.speed))
        moves, turning, fresh = np.zeros((3, len(gaps), 3, 3))
        moves[:, 0, 0], moves[:, 1, 1], moves[:, 0, 1], moves[:, 2, 2] = 1, 1, gaps, fading
        turning[:, :2, :2], fresh[:, 2, 2] = gaps[:, None, None] ** [[3, 2], [2, 1]] / [[3, 2], [2, 1]], 1 - fading**2
        moves, turning, fresh = np.kron([moves, turning, fresh], np.eye(2))
        accelerations = np.square(self.speed * np.array(FILTER.agilities))[:, None, None]
        covariances = (moves @ course.covariances @ moves.swapaxes(1, 2) + fresh)[:, None]
        return Ahead(course, (moves @ course.states[..., None])[..., 0], covariances + accelerations * turning[:, None])


def _student(squares: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The log density in the plane, up to a constant."""
    return -np.log(determinants(covariances)) / 2 - (1 + FILTER.freedom / 2) * np.log1p(squares / FILTER.freedom)
