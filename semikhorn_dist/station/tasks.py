"""The tasks of a station, which sees only its own CSI. Its blocks hold rows only for the samples that it heard."""

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.numerics.coding import encode
from semikhorn_dist.numerics.compression import by_value
from semikhorn_dist.numerics.search import NONE, search
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.features.descriptors import descriptor_axes
from semikhorn_dist.station.features.dissimilarity import FeatureRows, LocalDissimilarity, side_by_side
from semikhorn_dist.station.fronthaul.codec import sent
from semikhorn_dist.station.fronthaul.sending import to_block
from semikhorn_dist.station.fronthaul.sketch import sketch
from semikhorn_dist.station.hardware.calibration import Calibration
from semikhorn_dist.station.observing.measurements import calibrate, measure_paths, measure_power, median_power
from semikhorn_dist.station.observing.observer import Observer, observe
from semikhorn_dist.station.paths.reported import notes_of, with_readings
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.tones import Band

_PROBES = 768
"""Samples from which the compression is learned: eight for each component."""


class Station:
    def __init__(self, data: StationData) -> None:
        self.data = data

    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        return getattr(self, f"_{task.step}")(Plan(job), task, blocks)

    def _keys(self, plan: Plan) -> StationData:
        return self.data if plan.job.rows is None else self.data.taken(plan.job.rows)

    def _measure(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        finds_paths = plan.job.method.recipe.finds_paths
        return measured(self._keys(plan)) if finds_paths else Block({"power": measure_power(self.data)})

    def _compare(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        own = blocks[plan.key("measure", task.station)].arrays
        names = (k for k, each in offered(plan.job.method).items() if self.data.antennas >= each.fewest_antennas)
        metric = _metric(plan.job, task.station, self.data, own, dict.fromkeys(names, 1.0))
        samples = plan.job.training_samples
        features = metric.features(self._keys(plan), samples[own["power"][samples] > 0])
        terms = {
            name: metric.distances(name, features)[np.triu_indices(len(rows), 1)]
            for name, rows in features.items()
            if metric.affords(name, rows, plan.job.samples)
        }
        coded = {name: encode(term, 8) for name, term in terms.items()}
        return Block({name: codes for name, (codes, _) in coded.items()}, {name: v for name, (_, v) in coded.items()})

    def _features(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        own = blocks[plan.key("measure", task.station)]
        if plan.job.method.learns_weights:
            weights = blocks[plan.key("weigh")].notes["families"][str(task.station)]
            return described(self._keys(plan), task.station, own, plan.job, weights)
        metric = _metric(plan.job, task.station, self.data, own.arrays, dict.fromkeys(offered(plan.job.method), 1.0))
        return metric.to_block(metric.features(self.data))

    def _propose(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        metric, features, power = _read(plan, task, blocks)
        samples, anchors = np.flatnonzero(power), plan.job.anchors.samples
        rows = sketch(metric, features, power, plan.sketch_width)
        if plan.job.method.learns_weights:
            return Block({"sketch": rows.clip(-6e4, 6e4).astype(np.float16)})
        arrays = {"sketch": rows}
        for name, among, count in (
            ("samples", samples, plan.neighbours),
            ("anchors", anchors[power[anchors] > 0], NEAREST_ANCHORS),
        ):
            arrays[name] = np.full((len(power), count), NONE, np.int32)
            arrays[name][samples] = search(rows, samples, among, count)
        return Block(arrays)

    def _score(self, plan: Plan, task: Task, blocks: Blocks, lists: str = "unite") -> Block:
        metric, features, power = _read(plan, task, blocks)
        rows = plan.rows(task.part)
        heard, distance, references = power[rows] > 0, metric.distance(features), side_by_side(features, len(power))
        if plan.sparse:
            union = blocks[plan.key(lists, part=task.part)].arrays["candidates"]
            local = distance.paired(references[rows][heard], references, union[heard], power > 0)
        else:
            local = distance.pairwise(
                references[rows][heard], None if heard.sum() == len(power) else references, power > 0
            )
        # Only learned weights come with a typical value. Without one, few bits would all go to one end of the scale.
        is_known = plan.job.method.learns_weights or not plan.job.method.keys("features", "distance")
        typical = metric.typical if is_known or not local.size else float(np.median(local)) or 1.0
        return sent(plan, local, typical, metric.station)

    def _rescore(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        return self._score(plan, task, blocks, "widen")

    def _observe(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        metric, features, power = _read(plan, task, blocks)
        axes = descriptor_axes(features, power / metric.reference_power, metric.families)
        shape = next(each for each in plan.job.stations if each.number == task.station)
        observer = Observer(shape, metric, Calibration.of(blocks[plan.key("measure", task.station)]), axes)
        batches = self.data.batches(plan.shard(task.part))
        return to_block([observe([observer], [self.data], rows)[0] for rows in batches])


def measured(data: StationData, calibration: Calibration | None = None) -> Block:
    """The block of a station's powers and paths. Without a ``calibration``, that is learned."""
    power = measure_power(data)
    calibration, band = calibration or calibrate(data, power), Band.of(data)
    learned, lengths = (
        calibration.to_block(),
        {"period_m": band.cells * band.cell_m, "cell_m": band.cell_m} if band else {},
    )
    paths, notes = measure_paths(data, calibration), learned.notes | lengths | Aperture.of(data).notes()
    if data.readings is not None:
        notes = notes_of(data, "directions" in paths, notes)
        paths = with_readings(paths, data.readings, data.reported, data, power > 0)
    return Block({"power": power} | paths | learned.arrays, notes)


def described(data: StationData, number: int | None, own: Block, job: Job, weights: dict[str, float]) -> Block:
    """The block of features with learned ``weights``, given that of the station's ``own`` measurements."""
    metric = _metric(job, number, data, own.arrays, weights)
    probe = metric.features(data, np.sort(by_value(own.arrays["power"], _PROBES)))
    metric = metric.fitted(probe, job.samples, Calibration.of(own).is_row)
    return metric.to_block(metric.features(data))


def _metric(
    job: Job, number: int | None, data: StationData, own: dict[str, np.ndarray], weights: dict[str, float]
) -> LocalDissimilarity:
    assert number is not None
    return LocalDissimilarity(job.method, number, median_power(own["power"]), weights, own.get("response")).probed(data)


def read_features(plan: Plan, blocks: Blocks, station: int) -> tuple[LocalDissimilarity, FeatureRows]:
    return LocalDissimilarity.from_block(blocks[plan.key("features", station)], plan.job.method, station)


def _read(plan: Plan, task: Task, blocks: Blocks) -> tuple[LocalDissimilarity, FeatureRows, np.ndarray]:
    assert task.station is not None
    return *read_features(plan, blocks, task.station), blocks[plan.key("measure", task.station)].arrays["power"]
