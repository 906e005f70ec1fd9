"""A finished job, ready to locate new CSI without a refit."""

from collections.abc import Iterator
from dataclasses import replace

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
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.placing.located import Heard, Located, Placed
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.station.features.dissimilarity import side_by_side
from semikhorn_dist.station.fronthaul.receiving import read_features, received
from semikhorn_dist.station.hardware.calibration import Calibration
from semikhorn_dist.station.observing.matching import matching
from semikhorn_dist.station.observing.observer import Observer, observe

_BATCH_BYTES, _BATCH = 2**25, (32, 512)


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
        """Place each sample by itself, and then along its track if the data has timestamps."""
        found, changes = self.watched(self.matching(dataset), Timeline.of(dataset))
        return replace(self.placer.confined(found), notes=warnings_of(changes, self.job.stations))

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
        batches, descriptors, watch, placer = [], [], Watch(len(stations)), self.placer.without(ignored)
        heard = list[Heard]()
        timeline = timeline if placer.follows_tracks else None
        with using_threads():
            for rows in self.batches(stations):
                compared = self.comparer.compare(observe(self.observers, stations, rows), ignored)
                placed = placer.place(compared.dissimilarity, compared.observations)
                watch.add(signs_of(compared, placed))
                batches.append(placed.located)
                heard += [Heard.of(compared.observations, placed)] if placer.smooths(timeline) else []
                descriptors += [compared.observations.descriptors] if timeline else []
        found = Located.joined(batches)
        if timeline and heard:
            with using_threads():
                found, timeline = placer.smooth(found, Heard.joined(heard), timeline), None
        found = replace(found, radius90=found.radius90 * self.noisier(stations))
        is_placed = np.isfinite(found.radius90)
        tracks = timeline and Tracks.of(timeline[is_placed], np.concatenate(descriptors)[is_placed])
        return placer.follow(found, tracks) if tracks else found, watch

    def batches(self, stations: list[StationData]) -> Iterator[slice]:
        each = sum(16 * s.antennas * max(s.values.shape[1:]) for s in stations) + self.comparer.bytes_a_sample
        size, count = int(np.clip(_BATCH_BYTES // each, *_BATCH)), stations[0].samples
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def noisier(self, stations: list[StationData]) -> float:
        """Return the factor on the radii for data with fewer snapshots, and so more noise, than the fit had."""
        pairs = zip(self.job.stations, stations, strict=True)
        return max([1, *(fit.snapshots / new.values.shape[2] for fit, new in pairs if new.kind == "csi")]) ** 0.5

    def matching(self, dataset: Dataset) -> list[StationData]:
        """Check the new data, and return that of the stations which the chart was fitted with."""
        return matching(dataset, self.job, [each.metric for each in self.observers])


def signs_of(compared: Compared, placed: Placed) -> Signs:
    return Signs(placed.nearest, placed.expected, compared.heard, compared.evenness, placed.misfits)
