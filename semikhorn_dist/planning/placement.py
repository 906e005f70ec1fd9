"""A plan: the search for where a site's stations hang and how they face, and the check of its winner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.io.tables.config import Range, Space
from semikhorn_dist.planning.case import Case
from semikhorn_dist.planning.geometry import Geometry
from semikhorn_dist.planning.layouts import along_walls, hung
from semikhorn_dist.planning.outcome import CaseCell
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.site import Site
from semikhorn_dist.tuning.ledger import Trial
from semikhorn_dist.tuning.study import Point, StudyOptions

_AXES = ("x", "y", "turn")
_BY_THE_BOUND = 4
_EDGE_STARTS = (0.5, 0.17, 0.83, 0.33, 0.67)
_REACH, _POLISH = 0.15, 0.05
"""Shares of the area's size: how far Ax may move a station from the best guess, and the bound from Ax's point."""
_FINALISTS, _PLAY_OFF_SEEDS = 4, 3


class Placement:
    """The search space of a plan. Each station has x and y, from 0 to 1 across the area, and a turn in degrees.

    The turn counts from the direction of the area's middle, so a station that is moved goes on facing the floor. All
    trials have the site's own seed, so that they differ by their layouts alone.
    """

    objective = "true error"
    noise: float | None = None

    def __init__(self, given: Case, options: StudyOptions, seeds: int) -> None:
        if seeds < 1:
            raise InputError(f"--seeds is {seeds}, but must be at least 1.")
        given.check()
        self.given, self.options, self.seed, self._seeds = given, options, given.site.seed, seeds
        self.floor = Radio(given.site).floor
        self._geometry = Geometry(given.site, self.floor)
        self._low, high = np.reshape(self.floor.area.bounds, (2, 2))
        self._size = high - self._low
        self.space: Space = {
            f"{axis}{b}": Range(-180.0, 180.0) if axis == "turn" else Range(0.0, 1.0)
            for b in range(len(given.site.stations))
            for axis in _AXES
        }

    def first_guesses(self) -> list[Point]:
        """Return layouts that geometry alone suggests. A few dozen trials are too few for Ax to find such at random."""
        if self.options.sobol:
            return []
        site = self.given.site
        layouts = [along_walls(site, start) for start in _EDGE_STARTS] + self._geometry.well_placed(_BY_THE_BOUND)
        return list(map(self.point, layouts))

    def narrow(self, point: Point, errors: np.ndarray) -> None:
        """Search near this layout from now on. Given the whole floor, Ax spends its trials far from any good one.

        Also estimate a trial's noise: the part of the log (layout, seed) ``errors`` that neither layout nor seed
        explains.
        """
        if len(logs := np.log(errors[(errors > 0).all(axis=1)])) > 1:
            left = logs - logs.mean(axis=0) - logs.mean(axis=1, keepdims=True) + logs.mean()
            self.noise = float(np.sqrt(np.square(left).sum() / np.prod(np.subtract(logs.shape, 1))))
        for name, value in point.items():
            if name.startswith("turn"):
                self.space[name] = Range(value - 360 * _REACH, value + 360 * _REACH)
            else:
                value = min(max(value, 0.0), 1.0)
                self.space[name] = Range(max(value - _REACH, 0.0), min(value + _REACH, 1.0))

    def polished(self, point: Point) -> Point:
        """Refine a point by the Cramér-Rao bound. Ax cannot learn a dozen coordinates in detail from so few charts."""
        return self.point(self._geometry.polished(self.case(point).site, _POLISH * self._size.mean()))

    def case(self, point: Point) -> Case:
        """Return the case with a point's layout, or the given case for the empty point."""
        if not point:
            return self.given
        poses = np.reshape([point[name] for name in self.space], (-1, 3))
        poses[:, :2] = self._low + poses[:, :2] * self._size
        poses[:, 2] += [self.floor.inwards_deg(x, y) for x, y, _ in poses]
        return replace(self.given, site=hung(self.given.site, self.floor, poses))

    def cells(self, point: Point) -> list[CaseCell]:
        return [CaseCell(self.case(point))]

    def values(self, point: Point, outcome: Outcome) -> Point:
        return point or self.point(self.given.site)

    def point(self, site: Site) -> Point:
        values: list[float] = []
        for mount in site.stations:
            turn = self.floor.facing_deg(mount) - self.floor.inwards_deg(mount.x, mount.y)
            values += [*((np.array([mount.x, mount.y]) - self._low) / self._size).tolist(), (turn + 180) % 360 - 180]
        return dict(zip(self.space, values, strict=True))

    def fresh(self, case: Case) -> list[Case]:
        """The case with seeds that no trial had."""
        return [case.reseeded(step) for step in range(1, self._seeds + 1)]

    def play_off(self, trials: list[Trial], seeded: Sequence[Trial] = ()) -> dict[int, list[Case]]:
        """Return reruns of the ``seeded`` and the best trials, by number. Good layouts differ by less than seeds do."""
        steps = range(self._seeds + 1, self._seeds + 1 + _PLAY_OFF_SEEDS)
        best = [*seeded, *sorted(trials, key=lambda trial: trial.error)][:_FINALISTS]
        return {trial.number: [self.case(trial.point).reseeded(step) for step in steps] for trial in best}


@dataclass(frozen=True)
class Confirmed:
    """A layout, and its runs on the fresh seeds."""

    trial: int
    site: Site
    outcomes: list[Outcome]

    @property
    def errors(self) -> np.ndarray:
        """(seed,): the mean error of each run, NaN for one that failed."""
        return np.array([outcome.error for outcome in self.outcomes])

    def mean(self, figure: str = "mean_error") -> float:
        known = [outcome.figures[figure] for outcome in self.outcomes if outcome.figures]
        return float(np.mean(known)) if known else np.inf
