"""Track devices as their samples come: each position rests on its own sample and on earlier ones alone."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.solver.estimate.filtering import Ahead, Course, Filter
from semikhorn_dist.solver.model.belief import Belief, widths_of
from semikhorn_dist.solver.options import BELIEF, FILTER, FLOORS, MOTION, TRACKS
from semikhorn_dist.solver.placing.located import Located, Placed

_MOST_DEVICES = 50_000
"""That are remembered. The one that has been silent longest makes room."""


@dataclass(frozen=True)
class Pace:
    """Of the devices in the fit."""

    step_s: float
    speed: float
    """In a step."""

    @classmethod
    def of(cls, chart: Chart, timeline: Timeline | None, unit_m: float) -> Self:
        """That of a walker who is heard once a second, unless the fit has tracks that move."""
        if timeline is None:
            return cls(1.0, 1 / unit_m)
        order, lag = timeline.order, MOTION.window
        seconds, tracks, positions = timeline.seconds[order], timeline.tracks[order], chart.positions[order]
        steps = np.diff(seconds)[np.diff(tracks) == 0]
        step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        spans, ways = seconds[lag:] - seconds[:-lag], np.linalg.norm(positions[lag:] - positions[:-lag], axis=1)
        moving = (tracks[lag:] == tracks[:-lag]) & (spans > 0) & (ways > chart.radius90[order][lag:])
        return cls(step, step * float(np.median(ways[moving] / spans[moving]) if moving.any() else 1 / unit_m))


Search = Callable[[np.ndarray, Belief], Placed]
"""Places these samples of a batch anew, given where they are expected."""


class _Device(NamedTuple):
    seconds: float
    course: tuple[np.ndarray, ...]
    chances: np.ndarray
    """Of the floors."""
    z: float


class Following:
    def __init__(self, chart: Chart, pace: Pace, maps_by_floor: bool) -> None:
        self._pace, self._filter, self._maps_by_floor = pace, Filter(pace.speed), maps_by_floor
        self._devices = OrderedDict[Hashable, _Device]()
        placed, self._least_radii = np.isfinite(chart.radius90), np.zeros(len(chart.radius90))
        if placed.any():
            around = KDTree(chart.positions[placed]).query(
                chart.positions[placed], [*range(1, BELIEF.components + 1)][: placed.sum()]
            )[1]
            self._least_radii[placed] = np.median(chart.radius90[placed][around], axis=1)

    def follow(self, placed: Placed, devices: Sequence[Hashable], seconds: np.ndarray, search: Search) -> Located:
        """A sample without a time stays as it is. One that does not follow its device's last starts a new track."""
        found = placed.located[np.arange(len(seconds))]
        turns, waves = Counter[Hashable](), dict[int, list[int]]()
        for sample in np.flatnonzero(np.isfinite(found.radius90 + seconds)).tolist():
            turns[devices[sample]] += 1
            waves.setdefault(turns[devices[sample]], []).append(sample)
        # The samples of a wave are each another device's, and are filtered together.
        for wave in waves.values():
            rows, names = np.array(wave), [devices[sample] for sample in wave]
            before = [self._devices.pop(name, None) for name in names]
            gaps = (seconds[rows] - [device.seconds if device else np.nan for device in before]) / self._pace.step_s
            known = np.flatnonzero((gaps >= 0) & (gaps <= TRACKS.longest_gap))
            earlier = [device for place in known if (device := before[place])]
            chances, is_astray = self._on_floors(found, rows, known, earlier, gaps[known])
            course = self._filter.begun(placed.belief[rows])
            if earlier:
                last = Course(*map(np.array, zip(*(device.course for device in earlier), strict=True)))
                ahead = self._filter.predicted(last, gaps[known])
                for values, new in zip(
                    course, self._advanced(ahead, placed, found, rows[known], is_astray[known], search), strict=True
                ):
                    values[known] = new
            found.positions[rows] = course.states[:, :2]
            for place, (name, row) in enumerate(zip(names, wave, strict=True)):
                own = tuple(values[place].copy() for values in course)
                self._devices[name] = _Device(float(seconds[row]), own, chances[place].copy(), float(found.z[row]))
        while len(self._devices) > _MOST_DEVICES:
            self._devices.popitem(last=False)
        return found

    def _on_floors(
        self, found: Located, rows: np.ndarray, known: np.ndarray, earlier: list[_Device], gaps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set the floors and heights of these ``rows``. Returns the chances, and which were placed on a wrong map."""
        chances, alone = found.chances[rows] + FLOORS.doubt, found.floors[rows]
        if earlier:
            chances[known] *= np.array([device.chances for device in earlier]) + FLOORS.change * gaps[:, None]
            last, z = np.array([device.z for device in earlier]), found.z[rows[known]]
            found.z[rows[known]] = np.where(np.isnan(last), z, last + (z - last) / MOTION.lasting_steps)
        found.floors[rows] = np.where(alone < 0, -1, chances.argmax(axis=1))
        return chances / chances.sum(axis=1, keepdims=True), (found.floors[rows] != alone) & self._maps_by_floor

    def _advanced(
        self, ahead: Ahead, placed: Placed, found: Located, rows: np.ndarray, is_astray: np.ndarray, search: Search
    ) -> Course:
        """Set the radii of these ``rows``."""
        fixes, alone = placed.belief[rows], found.radius90[rows]
        # The fitted samples that a new one resembles may all be elsewhere.
        if (lost := found.unfamiliar[rows] | (ahead.against(fixes.heaviest())[0][:, 0] > FILTER.surprise)).any():
            fixes = fixes.replacing(
                lost, search(rows[lost], ahead.belief[lost].moved(np.asarray, FILTER.widening)).belief
            )
        fixes = fixes.moved(np.asarray, np.where(is_astray, FILTER.astray, 1)[:, None, None, None])
        course = self._filter.advanced(ahead, fixes)
        radii = FILTER.ratio * np.sqrt(2) * widths_of(course.covariances[:, :2, :2])
        radii += course.is_doubted * np.linalg.norm(fixes.positions - course.states[:, :2], axis=1)
        # What is wrong with the chart itself no filter removes, and the fitted samples' radii include it.
        radii = np.maximum(radii, np.minimum(alone, self._least_radii[placed.nearest[rows]]))
        found.radius90[rows] = np.where(found.unfamiliar[rows], np.maximum(alone, radii), radii)
        return course
