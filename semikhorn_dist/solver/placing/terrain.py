"""A site as the tracker needs it: a filter for each of its maps, and the pace of its devices."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.constants import MOTION
from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.solver.model.evidence import ReadingMap
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.solver.placing.stepping import Stepper
from semikhorn_dist.solver.placing.surroundings import Surroundings

_MOST_COMPARED = 1000
"""The most fitted samples with which a map of readings also uses fixes from similar samples.

Such a fix gains little beside readings, and beyond this number it costs more than the filter.
"""


@dataclass(frozen=True)
class Pace:
    """How often the devices in the fit were heard, and how fast they moved."""

    step_s: float
    speed: float
    """The typical distance that a device goes in one step, in the user's unit."""

    @classmethod
    def of(cls, chart: Chart, timeline: Timeline | None, unit_m: float) -> Self:
        """Measure the pace of the fit's tracks. The defaults are a walker's: a sample and a metre each second."""
        if timeline is None:
            return cls(1.0, 1 / unit_m)
        order, lag, step = timeline.order, MOTION.window, timeline.step_s or 1.0
        seconds, tracks, positions = timeline.seconds[order], timeline.tracks[order], chart.positions[order]
        spans, ways = seconds[lag:] - seconds[:-lag], np.linalg.norm(positions[lag:] - positions[:-lag], axis=1)
        moving = (tracks[lag:] == tracks[:-lag]) & (spans > 0) & (ways > chart.radius90[order][lag:])
        return cls(step, step * float(np.median(ways[moving] / spans[moving]) if moving.any() else 1 / unit_m))


@dataclass(frozen=True)
class Terrain:
    steppers: list[Stepper]
    by_floor: dict[int, int]
    """The index in ``steppers`` for each floor, as the chart numbers the floors."""
    surroundings: Surroundings
    floors: int = 1
    has_several_maps: bool = False
    pools: bool = True
    """Whether samples hold readings and no channels, so that several can be pooled."""
    is_of_readings: bool = True
    """Whether the map models readings alone, so that a precise track needs no search."""
    level: float = np.nan
    """The z from which the heights on a map of readings count."""

    @property
    def needs_fixes(self) -> bool:
        """Whether the samples that are not searched for need a fix from the most similar fitted samples."""
        return self.is_of_readings and "fixes" in self.steppers[0].known.noises

    @property
    def searches_ahead(self) -> bool:
        """Whether the search for a sample also starts from its track's prediction. A map of readings needs none."""
        return not all(len(each.stations) for each in self.steppers)

    @classmethod
    def of(cls, placer: Placer, pace: Pace) -> Self:
        job, first, paced = placer.job, placer.stored[0], (pace.step_s, pace.speed)
        maps, floors = [stored.fit.map for stored in placer.stored], max(1, len(job.floors))
        pools = any(s.readings for s in job.stations) and all(s.antennas * s.snapshots == 1 for s in job.stations)
        is_of_readings = pools and len(maps) == floors == 1
        is_of_readings &= all(
            each and each.of_readings and not (each.paths or each.radio or each.powers) for each in maps
        )
        # Without readings a typical step counts as a second and a metre, and tracks lead from one map to another.
        frame, metre = Frame(first.frame.origin, pace.speed), 1 / (pace.speed * (job.unit_m or 1))
        plain = Stepper(ReadingMap.empty(), frame, pace.step_s, *paced, np.empty(0, np.int64), metre)
        by_floor: dict[int, Stepper] = {}
        for stored in placer.stored:
            stepper = plain
            if known := stored.fit.map and stored.fit.map.of_readings:
                if is_of_readings and len(placer.references) > _MOST_COMPARED:
                    known = replace(known, noises={name: own for name, own in known.noises.items() if name != "fixes"})
                frame = Frame(stored.frame.origin, stored.frame.unit * known.dialect.metre)
                stations = stored.stations if len(stored.stations) else np.arange(len(known.dialect.numbers))
                stepper = Stepper(known, frame, 1.0, *paced, stations)
            by_floor |= dict.fromkeys(stored.floors.tolist(), stepper)
        steppers = [*dict.fromkeys(by_floor.values())]
        places = {floor: steppers.index(stepper) for floor, stepper in by_floor.items()}
        return cls(steppers, places, Surroundings.of(placer), floors, len(maps) > 1, pools, is_of_readings, first.level)
