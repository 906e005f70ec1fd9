"""The tasks of a station, which sees only its own CSI. Its blocks hold rows only for the samples that it heard."""

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.numerics.coding import encode
from semikhorn_dist.numerics.compression import by_value
from semikhorn_dist.numerics.distances import paired, pairwise
from semikhorn_dist.numerics.search import NONE, search
from semikhorn_dist.station.aperture import Aperture
from semikhorn_dist.station.calibration import Calibration
from semikhorn_dist.station.dissimilarity import FeatureRows, LocalDissimilarity, side_by_side
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.measurements import calibrate, measure_paths, measure_power, median_power
from semikhorn_dist.station.reported import notes_of, with_readings
from semikhorn_dist.station.sketch import sketch
from semikhorn_dist.station.tones import Band

_PROBES = 768
"""Samples from which the compression is learned: eight for each component."""


class Station:
    def __init__(self, data: StationData) -> None:
        self.data = data

    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        return getattr(self, f"_{task.step}")(Plan(job), task, blocks)

    def _measure(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        power = {"power": measure_power(self.data)}
        if plan.job.settings.method == "paper":
            return Block(power)
        calibration = calibrate(self.data, power["power"])
        learned, band, aperture = calibration.to_block(), Band.of(self.data), Aperture.of(self.data)
        lengths = {"period_m": band.cells * band.cell_m, "cell_m": band.cell_m} if band else {}
        paths, notes = measure_paths(self.data, calibration), learned.notes | lengths | aperture.notes()
        if self.data.readings is not None:
            notes = notes_of(self.data, "directions" in paths, notes)
            paths = with_readings(paths, self.data.readings, self.data.reported, self.data, power["power"] > 0)
        return Block(power | paths | learned.arrays, notes)

    def _compare(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        measured = blocks[plan.key("measure", task.station)].arrays
        names = (k for k, each in offered(plan.job.settings).items() if self.data.antennas >= each.fewest_antennas)
        metric = _metric(plan, measured, dict.fromkeys(names, 1.0))
        samples = plan.job.training_samples
        features = metric.features(self.data, samples[measured["power"][samples] > 0])
        terms = {
            name: metric.distances(name, features)[np.triu_indices(len(rows), 1)]
            for name, rows in features.items()
            if metric.affords(name, rows, plan.job.samples)
        }
        coded = {name: encode(term, 8) for name, term in terms.items()}
        return Block({name: codes for name, (codes, _) in coded.items()}, {name: v for name, (_, v) in coded.items()})

    def _features(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        measured = blocks[plan.key("measure", task.station)].arrays
        if plan.job.settings.method == "paper":
            metric = _metric(plan, measured, {"paper": 1.0})
        else:
            metric = _metric(plan, measured, blocks[plan.key("weigh")].notes["families"][str(task.station)])
            probe = metric.features(self.data, np.sort(by_value(measured["power"], _PROBES)))
            calibration = Calibration.of(blocks[plan.key("measure", task.station)])
            metric = metric.fitted(probe, plan.job.samples, calibration.is_row)
        return metric.to_block(metric.features(self.data))

    def _propose(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        metric, features, power = _read(plan, task, blocks)
        samples, anchors = np.flatnonzero(power), plan.job.anchors.samples
        rows = sketch(metric, features, power, plan.sketch_width)
        if plan.job.settings.method == "auto":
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
        heard, norm, references = power[rows] > 0, metric.norm(features), side_by_side(features, len(power))
        if plan.sparse:
            union = blocks[plan.key(lists, part=task.part)].arrays["candidates"]
            local = paired(references[rows][heard], references, union[heard], norm=norm)
        else:
            local = pairwise(references[rows][heard], None if heard.sum() == len(power) else references, norm=norm)
        codes, _ = encode(local, plan.bits, metric.typical)
        return Block({"dissimilarity": codes}, {"typical": metric.typical, "columns": local.shape[1]})

    def _rescore(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        return self._score(plan, task, blocks, "widen")


def _metric(plan: Plan, measured: dict[str, np.ndarray], weights: dict[str, float]) -> LocalDissimilarity:
    return LocalDissimilarity(plan.job.settings, median_power(measured["power"]), weights, measured.get("response"))


def _read(plan: Plan, task: Task, blocks: Blocks) -> tuple[LocalDissimilarity, FeatureRows, np.ndarray]:
    metric, features = LocalDissimilarity.from_block(blocks[plan.key("features", task.station)], plan.job.settings)
    return metric, features, blocks[plan.key("measure", task.station)].arrays["power"]
