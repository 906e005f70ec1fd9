"""Damped Gauss-Newton, for a batch of independent least-squares problems.

A problem supplies its cost and its Gauss-Newton step, by whatever elimination suits it. Under a robust loss that is
the step of iteratively reweighted least squares. No step is taken unless it lowers the cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

_BACKTRACK = 0.3
"""The factor by which a step that raises the cost is shortened before it is tried again."""


class Stop(IntEnum):
    STEP_LIMIT = 0
    CONVERGED = 1
    """The last step changed the cost by no more than the tolerance."""
    NO_DESCENT = 2
    """The steps ran out while the cost would not fall."""


class Linearised(Protocol):
    @property
    def cost(self) -> np.ndarray:
        """The (problem,) costs."""

    @property
    def step(self) -> np.ndarray:
        """The (problem, unknown) Gauss-Newton steps. They are read only if tried, so may be computed on demand."""


@dataclass(frozen=True)
class Quadratic:
    """A :class:`Linearised` whose cost and step are already computed."""

    cost: np.ndarray
    step: np.ndarray


@dataclass(frozen=True)
class Minimum:
    values: np.ndarray
    """The (problem, unknown) solutions."""
    cost: np.ndarray
    stops: np.ndarray
    """(problem,): why each ended, as a :class:`Stop`."""
    steps: int


def minimise(
    linearise: Callable[[np.ndarray, np.ndarray], Linearised],
    start: np.ndarray,
    steps: int,
    tolerance: float,
    here: Linearised | None = None,
    retries: int = 0,
) -> Minimum:
    """Try at most ``steps`` steps from ``start`` (problem, unknown).

    ``linearise(values, problems)`` gets the numbers of the problems that are still open, and their values.
    ``here`` is what it gives at the start, if that is at hand. So many ``retries``, after steps that helped no
    problem, are not counted.
    """
    values, problems = start.copy(), np.arange(len(start))
    here = here or linearise(values, problems)
    cost, step, stops = here.cost.copy(), here.step.copy(), np.full(len(start), Stop.STEP_LIMIT)
    tried = 0
    while tried < steps and len(problems):
        # Most calls have every problem open, and a slice then saves copying.
        some = slice(None) if len(problems) == len(start) else problems
        trial, tried = values[some] + step[some], tried + 1
        there = linearise(trial, problems)
        new_cost = there.cost
        better, done = new_cost < cost[some], np.abs(new_cost - cost[some]) <= tolerance
        values[some], cost[some] = np.where(better[:, None], trial, values[some]), np.fmin(new_cost, cost[some])
        stops[some] = np.where(done, Stop.CONVERGED, np.where(better, Stop.STEP_LIMIT, Stop.NO_DESCENT))
        if retries and not (better | done).any():
            steps, retries = steps + 1, retries - 1
        if tried < steps and not done.all():
            shorter = _BACKTRACK * step[some]
            step[some] = np.where(better[:, None], there.step, shorter) if better.any() else shorter
        problems = problems[~done]
    return Minimum(values, cost, stops, tried)
