"""Track devices as their samples come: each position rests on its own sample and on earlier ones alone."""

from collections import Counter, OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.solver.estimate.filtering import Course, Filter
from semikhorn_dist.solver.model.belief import Belief, widths_of
from semikhorn_dist.solver.options import ASSESS, FILTER, FLOORS, MOTION, TRACKS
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


class _Device(NamedTuple):
    seconds: float
    course: tuple[np.ndarray, ...]
    chances: np.ndarray
    """Of the floors."""
    z: float


class Following:
    def __init__(self, chart: Chart, pace: Pace, maps_by_floor: bool) -> None:
        self._radii, self._pace, self._maps_by_floor = chart.radius90, pace, maps_by_floor
        self._filter, self._devices = Filter(pace.speed), OrderedDict[Hashable, _Device]()

    def follow(self, placed: Placed, devices: Sequence[Hashable], seconds: np.ndarray) -> Located:
        """A sample without a time stays as it is. One that does not follow its device's last starts a new track."""
        found = placed.located[np.arange(len(seconds))]
        turns, waves = Counter[Hashable](), dict[int, list[int]]()
        for sample in np.flatnonzero(np.isfinite(found.radius90 + seconds)).tolist():
            turns[devices[sample]] += 1
            waves.setdefault(turns[devices[sample]], []).append(sample)
        for wave in waves.values():
            self._advance(placed, found, np.array(wave), [devices[sample] for sample in wave], seconds[wave])
        return found

    def _advance(
        self, placed: Placed, found: Located, rows: np.ndarray, names: list[Hashable], seconds: np.ndarray
    ) -> None:
        """Rewrite these ``rows`` of ``found``, of which each is another device's."""
        before = [self._devices.pop(name, None) for name in names]
        gaps = (seconds - [device.seconds if device else np.nan for device in before]) / self._pace.step_s
        known = np.flatnonzero((gaps >= 0) & (gaps <= TRACKS.longest_gap))
        earlier = [device for place in known if (device := before[place])]
        chances, z, radii = found.chances[rows] + FLOORS.doubt, found.z[rows], found.radius90[rows]
        if earlier:
            chances[known] *= np.array([device.chances for device in earlier]) + FLOORS.change * gaps[known, None]
            last = np.array([device.z for device in earlier])
            z[known] = np.where(np.isnan(last), z[known], last + (z[known] - last) / MOTION.lasting_steps)
        chances /= chances.sum(axis=1, keepdims=True)
        floors = np.where(found.floors[rows] < 0, -1, chances.argmax(axis=1))
        # What was placed by the map of another floor says little of this one.
        is_astray = (floors != found.floors[rows]) & self._maps_by_floor
        fixes = _calibrated(placed.belief[rows], radii * np.where(is_astray, FILTER.astray, 1))
        course = self._filter.begun(fixes)
        if earlier:
            last_course = Course(*map(np.array, zip(*(device.course for device in earlier), strict=True)))
            for values, new in zip(course, self._filter.advanced(last_course, gaps[known], fixes[known]), strict=True):
                values[known] = new
            followed = FILTER.ratio * np.sqrt(2) * widths_of(course.covariances[known, :2, :2])
            # What is wrong with the chart itself no filter removes, and the fitted samples' radii include it.
            least = np.minimum(radii[known], self._radii[placed.nearest[rows[known]]])
            radii[known] = np.where(found.unfamiliar[rows[known]], radii[known], np.maximum(followed, least))
        found.positions[rows], found.radius90[rows], found.floors[rows], found.z[rows] = (
            course.states[:, :2],
            radii,
            floors,
            z,
        )
        for place, name in enumerate(names):
            own = tuple(values[place].copy() for values in course)
            self._devices[name] = _Device(float(seconds[place]), own, chances[place].copy(), float(z[place]))
        while len(self._devices) > _MOST_DEVICES:
            self._devices.popitem(last=False)


def _calibrated(belief: Belief, radii: np.ndarray) -> Belief:
    """As wide as its radii say."""
    factors = np.square(radii.clip(1e-9) / ASSESS.usual_ratio / belief.expected_error)
    return replace(belief, covariances=belief.covariances * factors[:, None, None, None])
