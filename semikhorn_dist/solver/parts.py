"""The parts of a site that get a map each.

Paths run otherwise on each floor, and one map has too few sources for a large floor. Powers change little from one
floor to the next, and share one map whose nodes have floors.
"""

from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.constants import MAPPING
from semikhorn_dist.jobs.checks import FEWEST_SAMPLES
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS
from semikhorn_dist.solver.estimate.floors import labels_by_walks
from semikhorn_dist.solver.posing import Given, Posed, pose
from semikhorn_dist.solver.storeys import floors_of, with_company

_SERVING = 3
"""Stations of each sample that its region's map must have: so many fix a position by lengths alone."""


@dataclass(frozen=True)
class Part:
    samples: np.ndarray
    """A mask."""
    floors: np.ndarray
    """Those that it lies on, as the chart numbers them."""
    stations: np.ndarray
    """The places in the job of those that its map has."""
    title: str
    """With which its warnings begin."""

    def alone(self, given: Given) -> Given:
        """As if there were no other station, and these had heard no other sample."""
        job, own, observations, hardware = given.job, self.stations, given.observations, given.hardware
        anchors, stations = job.anchors[self.samples[job.anchors.samples]], tuple(job.stations[b] for b in own)
        job, heard = replace(job, anchors=anchors, stations=stations), given.heard.take(own, 1) & self.samples[:, None]
        return Given(
            job, given.solve, given.fused, heard, observations and observations.at(own), hardware and hardware.at(own)
        )


def parts_of(given: Given) -> tuple[list[Part], np.ndarray]:
    """None if one map serves. And each sample's floor."""
    job, observations, whole = given.job, given.observations, np.ones(given.job.samples, bool)
    if not observations or observations.are_powers_alone or max(len(job.floors), _regions(given, whole)) < 2:
        return [], np.empty(0)
    posed = pose(given, given.heard_anchors)
    floors, stations = floors_of(job, posed), np.arange(len(job.stations))
    storeys = _storeys(given, floors, stations) if len(job.floors) else [Part(whole, np.full(1, -1), stations, "")]
    parts = [part for storey in storeys for part in _divided(given, posed, storey)]
    return parts if len(parts) > 1 else [], floors


def _storeys(given: Given, floors: np.ndarray, stations: np.ndarray) -> list[Part]:
    """A floor with too few anchors or samples goes with the nearest other."""
    anchors, names = given.heard_anchors, given.job.floors
    places = (len(np.unique(anchors.positions[floors[anchors.samples] == n], axis=0)) for n in range(len(names)))
    own = np.flatnonzero(
        [count > FEWEST_ANCHORS and (floors == n).sum() >= _fewest(given) for n, count in enumerate(places)]
    )
    homes = np.abs(np.subtract.outer(range(len(names)), own if len(own) else [0])).argmin(axis=1)
    groups = (np.flatnonzero(homes == home) for home in range(homes.max() + 1))
    return [
        Part(np.isin(floors, each), each, stations, f"on floor {' and '.join(map(str, names[each]))}")
        for each in groups
    ]


def _fewest(given: Given) -> float:
    """Samples of a part."""
    return max(2 * FEWEST_SAMPLES, 1 + (given.job.settings.perplexity or 0))


def _regions(given: Given, samples: np.ndarray) -> int:
    """How many these samples make. Each has at least the stations that hear one sample, or little is gained."""
    heard, anchors = given.heard[samples], given.heard_anchors
    if not given.observations or given.observations.readings.size:
        return 1
    stations = max(MAPPING.region_stations, np.median(heard.sum(axis=1)))
    places = len(np.unique(anchors.positions[samples[anchors.samples]], axis=0))
    return int(min(heard.any(axis=0).sum() // stations, places // MAPPING.region_anchors))


def _divided(given: Given, posed: Posed, storey: Part) -> list[Part]:
    """Into regions with equally many surveyed places. A sample goes where random walks from it end."""
    if (count := _regions(given, storey.samples)) < 2:
        return [storey]
    anchors, regions = posed.anchors, np.zeros(given.job.samples, np.int64)
    is_here, labels = storey.samples[anchors.samples], np.full(len(anchors), count)
    places, place = np.unique(anchors.positions[is_here], axis=0, return_inverse=True)
    labels[is_here] = (of_place := _cut(places, count))[place.ravel()]
    found = labels_by_walks(posed.problem, labels, count + 1)[:, :count].argmax(axis=1)
    regions[posed.usable] = with_company(posed.problem, found)[posed.numbers[posed.usable]]
    parts = []
    for number in range(count):
        samples, (x, y) = storey.samples & (regions == number), places[of_place == number].mean(axis=0)
        title = f"around ({x:.0f}, {y:.0f}) {storey.title}".strip()
        parts.append(Part(samples, storey.floors, _serving(given, samples), title))
    return parts if all(part.samples.sum() >= _fewest(given) for part in parts) else [storey]


def _serving(given: Given, samples: np.ndarray) -> np.ndarray:
    """The stations that are among the loudest for one of these samples, or that are loudest at one."""
    loudest = np.argsort(-given.levels[samples], axis=1, kind="stable")[:, :_SERVING]
    heard = np.take_along_axis(given.heard[samples], loudest, axis=1)
    return np.union1d(loudest[heard], np.flatnonzero(samples[given.levels.argmax(axis=0)]))


def _cut(places: np.ndarray, count: int) -> np.ndarray:
    """(place,): its region, by cuts across the longer side."""
    regions = np.zeros(len(places), np.int64)
    if half := count // 2:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        first, second = np.split(order, [len(places) * half // count])
        regions[first], regions[second] = _cut(places[first], half), half + _cut(places[second], count - half)
    return regions
