"""Track devices as their samples come: each position rests on its own sample and on earlier ones alone."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from semikhorn_dist.constants import ASSESS, FILTER, FLOORS, MOTION
from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.evidence import ReadingMap
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.placing.located import Located, Placed
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.solver.placing.stepping import Stepper, Track, against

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
    stepper: Stepper
    track: tuple[np.ndarray, ...]
    chances: np.ndarray
    """Of the floors."""
    z: float


class Following:
    def __init__(self, placer: Placer, pace: Pace) -> None:
        self._placer, self._pace, self._devices = placer, pace, OrderedDict[Hashable, _Device]()
        # Without readings a typical step counts as a second and a metre, and tracks lead from one map to another.
        frame, paced = Frame(placer.stored[0].frame.origin, pace.speed), (pace.step_s, pace.speed)
        plain = Stepper(ReadingMap.empty(), frame, pace.step_s, *paced, np.empty(0, np.int64))
        self._steppers: dict[int, Stepper] = {}
        """By the floor."""
        for stored in placer.stored:
            stepper = plain
            if known := stored.fit.map and stored.fit.map.of_readings:
                frame = Frame(stored.frame.origin, stored.frame.unit * known.dialect.metre)
                stations = stored.stations if len(stored.stations) else np.arange(len(known.dialect.numbers))
                stepper = Stepper(known, frame, 1.0, *paced, stations)
            self._steppers |= dict.fromkeys(stored.floors.tolist(), stepper)

    def follow(
        self, placed: Placed, heard: Observations, devices: Sequence[Hashable], seconds: np.ndarray, search: Search
    ) -> Located:
        """A sample without a time stays as it is. One that is earlier than its device's last starts a new track."""
        found = placed.located[np.arange(len(seconds))]
        turns, waves = Counter[Hashable](), dict[int, list[int]]()
        for sample in np.flatnonzero(np.isfinite(found.radius90 + seconds)).tolist():
            turns[devices[sample]] += 1
            waves.setdefault(turns[devices[sample]], []).append(sample)
        # The samples of a wave are each another device's, and are filtered together.
        for rows in map(np.array, waves.values()):
            before = {row: self._devices.pop(devices[row], None) for row in rows.tolist()}
            earlier = {row: last for row, last in before.items() if last and last.seconds <= seconds[row]}
            chances, groups = self._on_floors(found, rows, earlier, seconds), dict[tuple[Stepper, bool], list[int]]()
            for row in before:
                stepper = self._steppers[found.floors[row]]
                groups.setdefault((stepper, row in earlier and earlier[row].stepper is stepper), []).append(row)
            for (stepper, goes_on), own in groups.items():
                last = [earlier[row] for row in own if goes_on]
                track = self._stepped(stepper, last, np.array(own), placed, heard, seconds, found, search)
                for row, *values in zip(own, *track.arrays, strict=True):
                    kept = tuple(each.copy() for each in values)
                    self._devices[devices[row]] = _Device(seconds[row], stepper, kept, chances[row], found.z[row])
        while len(self._devices) > _MOST_DEVICES:
            self._devices.popitem(last=False)
        return found

    def _on_floors(
        self, found: Located, rows: np.ndarray, earlier: dict[int, _Device], seconds: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Set the floors and the heights of these ``rows``. Returns the chances of the floors."""
        chances, known = found.chances[rows] + FLOORS.doubt, [*earlier]
        if earlier:
            times, before, z = map(np.array, zip(*((d.seconds, d.chances, d.z) for d in earlier.values()), strict=True))
            steps = (seconds[known] - times) / self._pace.step_s
            chances[np.isin(rows, known)] *= before + FLOORS.change * steps[:, None]
            found.z[known] = np.where(np.isnan(z), found.z[known], z + (found.z[known] - z) / MOTION.lasting_steps)
        found.floors[rows] = np.where(found.floors[rows] < 0, -1, chances.argmax(axis=1))
        return dict(zip(rows.tolist(), map(np.copy, chances / chances.sum(axis=1, keepdims=True)), strict=True))

    def _stepped(
        self,
        stepper: Stepper,
        earlier: list[_Device],
        rows: np.ndarray,
        placed: Placed,
        heard: Observations,
        seconds: np.ndarray,
        found: Located,
        search: Search,
    ) -> Track:
        """Set the positions and the radii of these ``rows``."""
        alone, is_read = placed.belief[rows], bool(len(stepper.stations))
        fixes = Belief.around(placed.fixes[rows, :2], placed.fixes[rows, 2] / np.sqrt(2)) if is_read else alone
        if not earlier:
            return stepper.begun(stepper.evidence(heard[rows], fixes), alone)
        track = Track.of([*map(np.array, zip(*(device.track for device in earlier), strict=True))])
        expected = stepper.expected(track, gaps := seconds[rows] - [device.seconds for device in earlier])
        # The fitted samples that a new one resembles may all be elsewhere.
        is_lost = found.unfamiliar[rows] | (against(alone.heaviest(), expected)[0][:, 0] > FILTER.surprise)
        if is_lost.any() and not is_read:
            again = search(rows[is_lost], expected[is_lost].moved(np.asarray, FILTER.widening))
            fixes = alone = alone.replacing(is_lost, again.belief)
        evidence = stepper.evidence(heard[rows], fixes)
        # What was placed on the map of another floor is left to its track.
        evidence.fixes.found[(found.floors != placed.located.floors)[rows] & (len(self._placer.stored) > 1)] = np.nan
        track = stepper.advanced(track, gaps, evidence, alone, expected)

        belief, own = stepper.frame.out_of(track.state.belief), found.radius90[rows]
        radii = ASSESS.learned_ratio * belief.expected_error
        radii = np.where(track.is_doubted, own + np.linalg.norm(alone.positions - belief.positions, axis=1), radii)
        radii = np.maximum(radii, np.minimum(own, np.hypot(radii, self._placer.least_radii(belief.positions))))
        found.positions[rows] = belief.positions
        found.radius90[rows] = np.where(found.unfamiliar[rows], np.maximum(own, radii), radii)
        return track
