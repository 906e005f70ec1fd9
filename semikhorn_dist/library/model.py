"""A finished job, ready to locate new CSI without a refit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from semikhorn_dist import constants
from semikhorn_dist.data import Dataset, StationData, Timeline
from semikhorn_dist.fusion.tasks import fusion_rule, powers
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Blocks, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.changes import ignorable, warnings_of
from semikhorn_dist.library.comparing import Compared, Comparer, Ignored
from semikhorn_dist.library.upgrade import read_solved
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.solver.assess.watch import Changes, Signs, Watch
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.placing.following import Following, Times
from semikhorn_dist.solver.placing.located import Heard, Located, Placed
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.solver.placing.terrain import Pace, Terrain
from semikhorn_dist.station.features.dissimilarity import side_by_side
from semikhorn_dist.station.fronthaul.receiving import read_features, received
from semikhorn_dist.station.hardware.calibration import Calibration
from semikhorn_dist.station.observing.matching import matching
from semikhorn_dist.station.observing.observer import Observer, observe

_BATCH_BYTES, _BATCH = 2**25, (32, 512)
_PORTION_BYTES = 2**28
"""The most data that is held in memory to put it in another order."""


class Model:
    """Locates new samples. ``observers``, ``comparer`` and ``placer`` act as the stations, fusion and the solver."""

    @using_threads()
    def __init__(self, job: Job, blocks: Blocks) -> None:
        plan = Plan(job)
        self.job, self.timeline = plan.job, job.timeline
        """``job`` covers the key samples, which were charted, and ``timeline`` covers all samples."""
        solved = blocks[plan.key("solve")]
        self.chart, stored = read_solved(plan, blocks)
        self.whole = Chart.from_block(blocks[plan.chart_key]) if plan.shards else self.chart
        """The chart of all samples, whereas ``chart`` has only the key samples."""
        self.placer, self.observers = Placer(self.job, self.chart, stored), list[Observer]()
        references, rows, distances = self.placer.references, [], []
        for shape in job.stations:
            metric, features = read_features(plan, blocks, shape.number)
            calibration = Calibration.of(received(plan, blocks, "measure", shape.number))
            self.observers.append(Observer(shape, metric, calibration, solved.under(f"axes-{shape.number}-")))
            rows.append(side_by_side({name: values[references] for name, values in features.items()}, len(references)))
            distances.append(metric.distance(features))
        power = powers(plan, blocks)
        self.comparer = Comparer(fusion_rule(plan, blocks, power), power[references], rows, distances)

    def locate(self, dataset: Dataset) -> Located:
        """Place the samples, along their tracks if the data has timestamps."""
        found, changes = self.watched(self.matching(dataset), Timeline.of(dataset))
        found = self.vouched(self.placer.confined(found), changes)
        return replace(found, notes=warnings_of(changes, self.job.stations))

    def vouched(self, found: Located, changes: Changes) -> Located:
        """Widen the radii if all stations have changed, since the map then vouches for no position."""
        return self.placer.unvouched(found) if len(changes) == len(self.job.stations) else found

    def watched(
        self, stations: list[StationData], timeline: Timeline | None = None, known: Changes | None = None
    ) -> tuple[Located, Changes]:
        """Locate the samples, and again without any stations that prove to have changed. Also returns the changes.

        The stations that are ``known`` to have changed are left out from the start.
        """
        changes, ignored = dict(known or {}), None
        while (more := ignorable(changes, len(stations))) != ignored and (ignored is None or more):
            with constants.using(self.job.method.constants):
                found, watch = self.located(stations, timeline, ignored := more)
            changes = watch.verdict(changes) | changes
        return found, changes

    def located(
        self, stations: list[StationData], timeline: Timeline | None, ignored: Ignored
    ) -> tuple[Located, Watch]:
        """Locate the samples without the ``ignored`` stations. Also returns what they show of the stations' health."""
        batches, beliefs, descriptors, heard = [], [], [], list[Heard]()
        watch, placer, order = Watch(len(stations)), self.placer.without(ignored), []
        timeline = timeline if placer.follows_tracks else None
        guide, by_readings = timeline and self._guide(timeline), placer.smooths(timeline)
        with using_threads():
            for rows, compared, placed in self._placed(stations, guide, placer, ignored):
                watch.add(signs_of(compared, placed))
                order.append(rows)
                batches.append(placed.located)
                if by_readings:
                    heard.append(Heard.of(compared.observations, placed))
                elif timeline:
                    beliefs.append(placed.belief)
                    descriptors.append(compared.observations.descriptors)
        found, noisier = Located.joined(batches)[back := np.argsort(np.concatenate(order))], self.noisier(stations)
        if timeline and by_readings:
            with using_threads():
                all_heard = Heard(*(values[back] for values in Heard.joined(heard)))
                found, timeline = placer.smooth(found, all_heard, timeline), None
        found = replace(found, radius90=found.radius90 * noisier)
        is_placed = np.isfinite(found.radius90)
        if tracks := timeline and Tracks.of(timeline[is_placed], np.concatenate(descriptors)[back[is_placed]]):
            return placer.follow(found, tracks, Belief.joined(beliefs)[back].moved(np.asarray, noisier)), watch
        # Times that prove to make no tracks must not have guided the search.
        return self.located(stations, None, ignored) if guide and timeline else (found, watch)

    def _guide(self, timeline: Timeline) -> Timeline | None:
        """Return the timeline by which tracks guide the search, or None if they cannot.

        On new ground the most similar fitted samples may all be elsewhere, and only the track leads to the place. A
        usual step counts as one of the fit's, so that the unit of time matters as little as it does to the smoother.
        """
        if not ((step := timeline.step_s) and self.terrain.searches_ahead):
            return None
        return replace(timeline, seconds=timeline.seconds * (self.pace.step_s / step))

    def _placed(
        self, stations: list[StationData], guide: Timeline | None, placer: Placer, ignored: Ignored
    ) -> Iterator[tuple[np.ndarray, Compared, Placed]]:
        """Yield batches of samples: their numbers, their dissimilarities, and where the search finds them.

        With a ``guide``, each sample is also searched for where its track predicts it, as the live tracker does.
        """
        numbers = np.arange(stations[0].samples)
        following = guide and Following(self.terrain)
        for samples, own in _in_turns(stations, guide) if guide else [(numbers, stations)]:
            for rows in self.batches(own):
                compared = self.comparer.compare(observe(self.observers, own, rows), ignored)
                heard, dissimilarity = compared.observations, compared.dissimilarity
                if guide and following:
                    times = Times(guide.tracks[samples[rows]].tolist(), guide.seconds[samples[rows]])
                    placed = following.searched(placer, dissimilarity, heard, times)
                else:
                    placed = placer.place(dissimilarity, heard)
                yield samples[rows], compared, placed

    @cached_property
    def pace(self) -> Pace:
        return Pace.of(self.whole, self.timeline, self.job.unit_m or 1)

    @cached_property
    def terrain(self) -> Terrain:
        return Terrain.of(self.placer, self.pace)

    def batches(self, stations: list[StationData]) -> Iterator[slice]:
        each = _bytes_a_sample(stations) + self.comparer.bytes_a_sample
        size, count = int(np.clip(_BATCH_BYTES // each, *_BATCH)), stations[0].samples
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def noisier(self, stations: list[StationData]) -> float:
        """Return the factor on the radii for data with fewer snapshots, and so more noise, than the fit had."""
        pairs = zip(self.job.stations, stations, strict=True)
        return max([1, *(fit.snapshots / new.values.shape[2] for fit, new in pairs if new.kind == "csi")]) ** 0.5

    def matching(self, dataset: Dataset) -> list[StationData]:
        """Check the new data, and return that of the stations which the chart was fitted with."""
        return matching(dataset, self.job, [each.metric for each in self.observers])


def _bytes_a_sample(stations: list[StationData]) -> int:
    return sum(16 * s.antennas * max(s.values.shape[1:]) for s in stations)


def _in_turns(stations: list[StationData], timeline: Timeline) -> Iterator[tuple[np.ndarray, list[StationData]]]:
    """Yield portions of the samples in order of time, as their numbers and their data.

    Within a portion the devices take turns, even if they walked one after another, since a filter's step costs about
    as much for many devices as for one.
    """
    by_time, size = np.argsort(timeline.seconds, kind="stable"), max(1, _PORTION_BYTES // _bytes_a_sample(stations))
    for portion in np.split(by_time, range(size, len(by_time), size)):
        samples = portion[timeline[portion].order]
        devices = timeline.tracks[samples]
        samples = samples[np.argsort(np.arange(len(devices)) - np.searchsorted(devices, devices), kind="stable")]
        yield samples, [station.taken(samples) for station in stations]


def signs_of(compared: Compared, placed: Placed) -> Signs:
    return Signs(placed.nearest, placed.expected, compared.heard, compared.evenness, placed.misfits)
