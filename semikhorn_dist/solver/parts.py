"""Divide a site into parts, floors or regions of a floor, that get a map each.

Paths differ on each floor, and one map has too few sources for a large floor. Powers change little from one floor to
the next, and share one map whose nodes have floors.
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
"""How many of each sample's loudest stations its region's map must have. Three fix a position by lengths alone."""


@dataclass(frozen=True)
class Part:
    samples: np.ndarray
    """The (sample,) mask of the part's samples."""
    floors: np.ndarray
    """The floors that the part lies on, as the chart numbers them."""
    stations: np.ndarray
    """The indices in the job of the stations that the part's map has."""
    title: str
    """The words with which the part's warnings begin."""

    def alone(self, given: Given) -> Given:
        """Restrict the solver's input to this part, as if only its stations existed and had heard only its samples."""
        job, own, observations, hardware = given.job, self.stations, given.observations, given.hardware
        anchors, stations = job.anchors[self.samples[job.anchors.samples]], tuple(job.stations[b] for b in own)
        job, heard = replace(job, anchors=anchors, stations=stations), given.heard.take(own, 1) & self.samples[:, None]
        return Given(
            job, given.solve, given.fused, heard, observations and observations.at(own), hardware and hardware.at(own)
        )


def parts_of(given: Given) -> tuple[list[Part], np.ndarray]:
    """Return the parts of the site, which are none if one map serves, and each sample's floor."""
    job, observations, whole = given.job, given.observations, np.ones(given.job.samples, bool)
    if not observations or observations.are_powers_alone or max(len(job.floors), _regions(given, whole)) < 2:
        return [], np.empty(0)
    posed = pose(given, given.heard_anchors)
    floors, stations = floors_of(job, posed), np.arange(len(job.stations))
    storeys = _storeys(given, floors, stations) if len(job.floors) else [Part(whole, np.full(1, -1), stations, "")]
    parts = [part for storey in storeys for part in _divided(given, posed, storey)]
    return parts if len(parts) > 1 else [], floors


def _storeys(given: Given, floors: np.ndarray, stations: np.ndarray) -> list[Part]:
    """Return a part for each floor. A floor with too few anchors or samples joins the nearest other."""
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
    """Return the fewest samples that a part may have."""
    return max(2 * FEWEST_SAMPLES, 1 + (given.job.settings.perplexity or 0))


def _regions(given: Given, samples: np.ndarray) -> int:
    """Return how many regions these samples make.

    Each needs as many stations as hear one sample, or little is gained.
    """
    heard, anchors = given.heard[samples], given.heard_anchors
    if not given.observations or given.observations.readings.size:
        return 1
    stations = max(MAPPING.region_stations, np.median(heard.sum(axis=1)))
    places = len(np.unique(anchors.positions[samples[anchors.samples]], axis=0))
    return int(min(heard.any(axis=0).sum() // stations, places // MAPPING.region_anchors))


def _divided(given: Given, posed: Posed, storey: Part) -> list[Part]:
    """Divide a floor into regions with equally many surveyed places. A sample goes where random walks from it end."""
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
    """Return the stations that are among the loudest for one of these samples, or that hear one of them best."""
    loudest = np.argsort(-given.levels[samples], axis=1, kind="stable")[:, :_SERVING]
    heard = np.take_along_axis(given.heard[samples], loudest, axis=1)
    return np.union1d(loudest[heard], np.flatnonzero(samples[given.levels.argmax(axis=0)]))


def _cut(places: np.ndarray, count: int) -> np.ndarray:
    """Return the (place,) region of each place, by recursive cuts across the longer side."""
    regions = np.zeros(len(places), np.int64)
    if half := count // 2:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        first, second = np.split(order, [len(places) * half // count])
        regions[first], regions[second] = _cut(places[first], half), half + _cut(places[second], count - half)
    return regions
